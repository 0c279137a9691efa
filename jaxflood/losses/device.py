"""Run a formula over a loss model's rows on the device, at one shape, so that it compiles once."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxflood.kernel_cache import cached
from jaxflood.numerics.memory import BatchSize
from jaxflood.numerics.ragged import slices
from jaxflood.numerics.settings import own_settings

ROWS = 2**14  # in one call, by default


def by_rows(formula: Callable[..., Any], *arguments: Any, rows: int = ROWS, **shared: Any) -> Any:
    """`formula(*arguments, **shared)` in float64, from NumPy arrays to NumPy arrays.

    Rows run along the last axis of the `arguments` and of the results, which may be pytrees. The
    last call is padded with zeros.
    """
    count = jax.tree.leaves(arguments)[0].shape[-1]

    def start(size: int) -> list[Any]:
        pieces = (
            jax.tree.map(partial(_padded, span), arguments) for span in slices(max(count, 1), size)
        )
        return [cached(_kernel)(formula, piece, shared) for piece in pieces]

    # The caller may be inside a function that is being traced, though these arrays are not.
    with jax.core.eval_context(), own_settings():
        results = BatchSize(rows, "rows").run(start)
    return jax.tree.map(lambda *fields: np.concatenate(fields, axis=-1)[..., :count], *results)


def _padded(span: slice, field: np.ndarray) -> np.ndarray:
    piece = field[..., span]
    missing = span.stop - span.start - piece.shape[-1]
    if not missing:
        return piece
    return np.pad(piece, [(0, 0)] * (piece.ndim - 1) + [(0, missing)])


@partial(jax.jit, static_argnums=0)
def _kernel(formula: Callable[..., Any], arguments: tuple[Any, ...], shared: dict[str, Any]) -> Any:
    return formula(*arguments, **shared)
