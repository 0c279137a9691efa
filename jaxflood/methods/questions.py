"""Put questions about the ranked losses to a law, on the devices; and so get the estimates."""

import threading
from functools import partial

import jax
import numpy as np
from jaxtyping import Int

from jaxflood.kernel_cache import cached
from jaxflood.laws.base import envelope
from jaxflood.laws.estimate import Estimate
from jaxflood.methods import ranked
from jaxflood.methods.base import Columns, Job
from jaxflood.methods.catalogue import Catalogue
from jaxflood.methods.ranked import Answer, Integrand, Question
from jaxflood.methods.ranks import catalogue_chances
from jaxflood.numerics.arrays import Scalar
from jaxflood.numerics.counting import CHUNK
from jaxflood.numerics.hardware import Hardware
from jaxflood.summary.layout import Padded

Targets = dict[Integrand, tuple]

QUESTIONS = 32  # are padded to a multiple of this, so that other periods compile nothing
# The two sides of a bound share a kernel. Taking turns to start it compiles it only once.
DISPATCH = (threading.Lock(), threading.Lock())


def chunk_for(hardware: Hardware) -> int:
    return 256 if hardware.accelerator else CHUNK


@partial(jax.jit, static_argnames=("bound", "precision", "hardware"))
def kernel(
    common: tuple[Padded, Scalar, Scalar],
    questions: Question,
    *,
    bound: str | None,
    precision: str,
    hardware: Hardware,
) -> Answer:
    """Answer for one side of `bound`, or with no bound for the estimate."""

    def work(common: tuple[Padded, Scalar, Scalar], questions: Question) -> Answer:
        losses, sign, tolerance = common
        law = (
            envelope(losses.moments, bound, sign, precision, losses.certificate)
            if bound
            else Estimate.of(losses.moments, precision)
        )
        catalogue = Catalogue.of(law, losses.year)
        return ranked.answer(catalogue, questions, tolerance, chunk_for(hardware))

    return hardware.share(work)(common, questions)


def ask(
    job: Job, losses: Padded, ranks: Int[np.ndarray, " ranks"], targets: Targets, sign: int
) -> dict[Integrand, Answer]:
    """Ask about each integrand at each rank. `sign` is the bound's side, or 0 for the estimate."""
    options, hardware = job.options, job.hardware
    count, devices = len(targets) * len(ranks), len(hardware.devices)
    each = -(-count // (QUESTIONS * devices)) * QUESTIONS
    slots = np.arange(count) % devices * each + np.arange(count) // devices  # dealt like cards
    size = each * devices
    kinds, at_rank, aims = np.zeros(size, np.int32), np.zeros(size, np.int32), np.zeros((size, 2))
    places = dict(zip(targets, slots.reshape(len(targets), -1), strict=True))
    for kind, at in places.items():
        kinds[at], at_rank[at] = kind, ranks
        aims[at, 0], aims[at, 1] = targets[kind]
    step = size if hardware.accelerator else QUESTIONS * devices  # one shape serves any number
    with DISPATCH[bool(sign)]:
        pieces = [
            cached(kernel)(
                (losses, np.float64(sign), np.float64(ranked.TOLERANCE)),
                Question(*(x[start : start + step] for x in (kinds, at_rank, aims))),
                bound=options.bound if sign else None,
                precision=options.precision,
                hardware=hardware,
            )
            for start in range(0, size, step)
        ]
    found = jax.tree.map(lambda *x: np.concatenate(x), *jax.device_get(pieces))
    return {kind: Answer(*(x[at] for x in found)) for kind, at in places.items()}


def with_tvar(job: Job, targets: Targets) -> Targets:
    return targets | ({Integrand.TOP_SUM: (0, 0)} if job.options.tvar else {})


def estimates(job: Job) -> Columns:
    """The estimate, its interval and the catalogue interval."""
    years, ranks, options = job.summary.years, job.ranks, job.options
    targets = {
        Integrand.LEVEL: ((1 + options.level) / 2, (1 - options.level) / 2),
        Integrand.MEAN_COUNT: tuple(years * catalogue_chances(years, ranks.ranks, options.level)),
    }
    found = ask(job, job.losses, ranks.ranks, with_tvar(job, targets), 0)
    columns = {"estimate": ranks.level(found[Integrand.LEVEL].area)}
    for name, kind in (("estimate", Integrand.LEVEL), ("catalogue", Integrand.MEAN_COUNT)):
        roots = ranks.level((found[kind].below + found[kind].above).T / 2)
        columns[f"{name}_lower"], columns[f"{name}_upper"] = roots
    if options.tvar:
        columns["tvar_estimate"] = ranks.tvar(
            found[Integrand.LEVEL].area, found[Integrand.TOP_SUM].area
        )
    return columns
