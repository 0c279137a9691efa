"""`Pricing`, which `price` returns: its figures, its printed tables and its files."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, get_args

import polars as pl

from jaxflood.engines.solution import Guarantee
from jaxflood.model.source import Provenance
from jaxflood.output import pricing_rows, pricing_tables
from jaxflood.output.base import Output
from jaxflood.output.pricing_rows import Structure
from jaxflood.output.text import Panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_KEYS = (
    *("years", "method", "bound", "curve", "level", "guarantee", "currency", "load"),
    *("return_period", "warnings", "gross", "structures", "inputs", "confidence"),
)
_OF_STRUCTURE = ("cost", "premium", "reinstatement_premium", "recovery", "aal")
_OF_LEVEL = (
    *("return_period", "estimate", "mean_lower", "mean_upper", "relief"),
    *("tvar_estimate", "tvar_lower", "tvar_upper", "tvar_relief"),
)
_SCHEMA = pl.Schema(
    {"name": pl.String}
    | dict.fromkeys((*_OF_LEVEL, *_OF_STRUCTURE), pl.Float64)
    | {"efficient": pl.Boolean}
)


@dataclass(frozen=True, eq=False, repr=False)
class Pricing(Output):
    """Programmes of treaties side by side. Each key of `to_dict()` is also an attribute."""

    years: int | None
    method: str
    bound: str | None
    curve: str
    level: float
    guarantee: str
    """The weakest of the programmes' guarantees."""
    currency: str | None
    load: float | None
    return_period: float | None
    """The period at which the programmes are compared."""
    gross: dict[str, Any]
    """The `aal` and `levels` with no reinsurance."""
    structures: list[dict[str, Any]]
    """For each programme: its `name`, its net `aal` and `levels`, its `cost` and its `layers`."""
    confidence: float | None
    """With which the drawn ranges allow for their sampling error, if there are any."""

    _name = "pricing"

    @classmethod
    def _of(
        cls, structures: Sequence[Structure], *, load: float | None, provenance: Provenance
    ) -> "Pricing":
        runs = [structure.run for structure in structures]
        run = max(runs, key=lambda run: get_args(Guarantee).index(run.guarantee))
        request = run.request
        gross = pricing_rows.loss_row(structures[0].gross, request.return_periods)
        period = pricing_rows.compared_period(gross)
        return cls(
            years=run.source.years,
            method=str(run.method),
            bound=request.bound,
            curve=request.curve,
            level=request.level,
            guarantee=run.guarantee,
            currency=run.source.currency,
            load=load,
            return_period=period,
            warnings=pricing_rows.pricing_warnings(structures),
            gross=gross,
            structures=pricing_rows.structure_rows(structures, period),
            confidence=run.confidence,
            _run=replace(run, source=replace(run.source, provenance=provenance)),
        )

    def to_dict(self) -> dict[str, Any]:
        return deepcopy({name: getattr(self, name) for name in _KEYS})

    def to_frame(self) -> pl.DataFrame:
        """One row for each programme and return period."""
        rows = [structure | level for structure in self.structures for level in structure["levels"]]
        return pl.DataFrame([{name: row[name] for name in _SCHEMA} for row in rows], _SCHEMA)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each programme's cost against its net loss, and mark the efficient ones."""
        from jaxflood.output.pricing_plots import cost_against_loss

        return cost_against_loss(ax, self)

    def _panels(self) -> list[Panel]:
        return pricing_tables.for_terminal(self)

    def _other_files(self, name: str | None) -> dict[str, bytes]:
        from jaxflood.output import plots, pricing_report

        return {
            "pricing_layers.csv": pricing_tables.layers_csv(self).encode(),
            "pricing.png": plots.render(self.plot),
            "pricing.html": pricing_report.page(self, name),
        }
