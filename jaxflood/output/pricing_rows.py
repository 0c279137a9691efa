"""The rows of a pricing's JSON: each programme's net loss, its relief and its cost."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxflood.engines.solution import Solution
from jaxflood.financial.reinsurance import Reinsurance
from jaxflood.output.chance_warnings import loose_chances
from jaxflood.output.layer_rows import layer_rows
from jaxflood.output.layer_warnings import OF_GROUND_UP, layer_warnings
from jaxflood.output.record import Run
from jaxflood.output.rows import Row, Rows, headline_period, level_rows


class Structure(NamedTuple):
    """One programme, solved."""

    name: str
    treaties: Reinsurance
    net: Solution
    gross: Solution
    """From the same draws."""
    run: Run
    warnings: Sequence[str]
    """Those of its engine."""


def loss_row(solution: Solution, periods: Sequence[float]) -> Row:
    aal = solution.aal
    return {
        "aal": aal.bracket.estimate,
        "aal_lower": aal.bracket.lower,
        "aal_upper": aal.bracket.upper,
        "aal_standard_error": aal.standard_error,
        "levels": level_rows(solution.levels, periods),
    }


def structure_rows(structures: Sequence[Structure], period: float | None) -> Rows:
    """A programme is efficient unless another, or none at all, costs no more and leaves no more.

    What it leaves is its net level at `period`, and the other must be better in one of the two.
    """
    rows = [_structure_row(structure) for structure in structures]
    if period is None:
        return [row | {"efficient": None} for row in rows]
    periods = structures[0].run.request.return_periods
    uninsured = (0.0, at_period(loss_row(structures[0].gross, periods), period)["estimate"])
    points = [(row["cost"], at_period(row, period)["estimate"]) for row in rows]
    rivals = [point for point in (uninsured, *points) if None not in point]
    for row, point in zip(rows, points, strict=True):
        row["efficient"] = None
        if None not in point:
            row["efficient"] = not any(_beats(rival, point) for rival in rivals)
    return rows


def _beats(rival: tuple[float, float], point: tuple[float, float]) -> bool:
    return rival != point and all(theirs <= ours for theirs, ours in zip(rival, point, strict=True))


def _structure_row(structure: Structure) -> Row:
    periods = structure.run.request.return_periods
    row: Row = {"name": structure.name} | loss_row(structure.net, periods)
    gross_levels = level_rows(structure.gross.levels, periods)
    for net, gross in zip(row["levels"], gross_levels, strict=True):
        net["relief"] = _difference(gross["estimate"], net["estimate"])
        net["tvar_relief"] = _difference(gross["tvar_estimate"], net["tvar_estimate"])

    layers = layer_rows(structure.treaties, structure.net)
    premium = _total(layers, "premium")
    reinstatement_premium = _total(layers, "reinstatement_premium")
    recovery = _total(layers, "recovery")
    outlay = None
    if premium is not None and reinstatement_premium is not None:
        outlay = premium + reinstatement_premium
    return row | {
        "cost": _difference(outlay, recovery),
        "premium": premium,
        "reinstatement_premium": reinstatement_premium,
        "recovery": recovery,
        "layers": layers,
        "guarantee": structure.run.guarantee,
    }


def _total(layers: Rows, name: str) -> float | None:
    amounts = [layer[name] for layer in layers]
    return None if None in amounts else sum(amounts)


def _difference(amount: float | None, less: float | None) -> float | None:
    return None if amount is None or less is None else amount - less


def at_period(row: Row, period: float) -> Row:
    """One of the `levels` of the gross loss or of a structure."""
    return next(level for level in row["levels"] if level["return_period"] == period)


def compared_period(gross: Row) -> float | None:
    answered = [row["return_period"] for row in gross["levels"] if row["estimate"] is not None]
    return headline_period(answered)


def pricing_warnings(structures: Sequence[Structure]) -> list[str]:
    """A warning that holds for only some programmes names them."""
    names_by_warning: dict[str, list[str]] = {}
    for structure in structures:
        for warning in dict.fromkeys(_warnings(structure)):
            names_by_warning.setdefault(warning, []).append(structure.name)
    return [
        warning if len(names) == len(structures) else f"In {', '.join(names)}: {warning}"
        for warning, names in names_by_warning.items()
    ]


def _warnings(structure: Structure) -> Iterator[str]:
    yield from structure.warnings
    yield from structure.gross.warnings
    yield from structure.net.warnings
    yield from structure.treaties.warnings
    yield from layer_warnings(structure.treaties, structure.net)
    if not structure.run.has_catalogue:
        yield from loose_chances(None, layer_rows(structure.treaties, structure.net))
    if structure.run.source.basis.terms_ignored:
        yield OF_GROUND_UP
    if any(label.price.premium is None for label in structure.treaties.labels):
        yield (
            "A treaty has no ReinsPremium, so the programme's cost is not known. Give the premium, "
            "or set one from the expected recovery with --load."
        )
