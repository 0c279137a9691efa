"""`compare`: read two results, and find how each figure changed from one to the other."""

import json
import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from jaxflood.engines.solution import STANDARD_ERRORS
from jaxflood.errors import InputError
from jaxflood.output.comparison import Change, ComparedRun, Comparison
from jaxflood.output.result import Result

JsonObject = Mapping[str, Any]
ROUNDING = 1e-9  # two intervals that are apart by a smaller share than this still touch


class _Interval(NamedTuple):
    lower: float
    upper: float


class _FigureName(NamedTuple):
    measure: str
    curve: str | None
    segment: str | None
    return_period: float | None


class _Figure(NamedTuple):
    estimate: float
    bracket: _Interval | None
    catalogue_interval: _Interval | None = None


@dataclass(frozen=True)
class _Side:
    """What the comparison needs of one of its two results."""

    letter: str
    run: ComparedRun
    figures: dict[_FigureName, _Figure]
    warnings: list[str]
    path: Path | None

    @property
    def curves(self) -> set[str]:
        return {name.curve for name in self.figures if name.curve is not None}


def compare(a: Result | str | os.PathLike, b: Result | str | os.PathLike) -> Comparison:
    """Set two results side by side, with each change and whether it exceeds the brackets.

    Args:
        a: A result of `return_levels`, the folder in which one was saved, or its `result.json`.
        b: Another. Each change is from `a` to `b`.
    """
    first = _read_side(a, letter="A")
    second = _read_side(b, letter="B")
    _check_comparable(first, second)
    changes = [
        _change(name, first.figures[name], second.figures[name])
        for name in first.figures
        if name in second.figures
    ]
    return Comparison(
        warnings=_warnings(first, second, shared_figures=len(changes)),
        _run_a=first.run,
        _run_b=second.run,
        _changes=changes,
        _sources=tuple(side.path for side in (first, second) if side.path),
    )


def _check_comparable(first: _Side, second: _Side) -> None:
    currency_a = first.run.currency
    currency_b = second.run.currency
    if currency_a and currency_b and currency_a != currency_b:
        raise InputError(f"A is in {currency_a} and B in {currency_b}. Run both in one currency.")
    if first.curves and second.curves and first.curves.isdisjoint(second.curves):
        raise InputError("One result is of the AEP and the other of the OEP. Run --curve both.")


def _warnings(first: _Side, second: _Side, *, shared_figures: int) -> list[str]:
    warnings = []
    for setting in ("years", "level", "perspective"):
        in_a = getattr(first.run, setting)
        in_b = getattr(second.run, setting)
        if in_a != in_b:
            warnings.append(
                f"The results differ in {setting}: {in_a or 'none'} in A, "
                f"and {in_b or 'none'} in B."
            )
    for side in (first, second):
        unmatched = len(side.figures) - shared_figures
        if unmatched:
            warnings.append(
                f"Only {side.letter} has {unmatched:,} of its figures, which are left out."
            )
        warnings += [f"In {side.letter}: {warning}" for warning in side.warnings]
    return warnings


def _read_side(source: object, *, letter: str) -> _Side:
    if isinstance(source, Result):
        return _side_of(source.to_dict(), letter=letter, name="a result in memory", path=None)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"{letter} must be a result or its path, not {type(source).__name__}.")
    path = Path(os.path.expanduser(source))
    try:
        if path.is_dir():
            path = path / "result.json"
        result = json.loads(path.read_bytes())
        return _side_of(result, letter=letter, name=str(source), path=path)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from None
    except (ValueError, LookupError, TypeError, AttributeError):
        raise InputError(f"{path} is not the result.json that run --out writes.") from None


def _side_of(result: JsonObject, *, letter: str, name: str, path: Path | None) -> _Side:
    years = result["years"]
    run = ComparedRun(
        name=name,
        years=None if years is None else int(years),
        method=result["method"],
        level=result["level"],
        # A result of the first release lacks these three.
        perspective=str(result.get("perspective", "insured")),
        guarantee=result.get("guarantee"),
        currency=result.get("currency"),
    )
    figures = dict(_figures(result, part=result, segment=None))
    for part in result.get("segments", ()):
        figures.update(_figures(result, part=part, segment=str(part["segment"])))
    return _Side(letter, run, figures, warnings=list(result["warnings"]), path=path)


def _figures(
    result: JsonObject, *, part: JsonObject, segment: str | None
) -> Iterator[tuple[_FigureName, _Figure]]:
    """The average loss, levels and TVaRs of one part of a result: the whole, or a segment."""
    yield _FigureName("aal", None, segment, None), _average_loss(result, part)
    curves = part.get("curves") or {result["curve"]: part["levels"]}
    for curve, levels in curves.items():
        rows = [row for row in levels if row["estimate"] is not None]
        for row in rows:
            name = _FigureName("level", curve.lower(), segment, _finite(row["return_period"]))
            yield name, _level(result, row)
        for row in rows:
            if "tvar_estimate" in row:
                name = _FigureName("tvar", curve.lower(), segment, _finite(row["return_period"]))
                yield name, _tvar(result, row)


def _brackets_means(result: JsonObject) -> bool:
    """Bounds bracket a mean, and so does a table of rates. A plain simulation does not."""
    return bool(result["bound"]) or not result["years"]


def _average_loss(result: JsonObject, part: JsonObject) -> _Figure:
    aal = _finite(part["aal"])
    if part.get("aal_exact", True):
        return _Figure(aal, bracket=_Interval(aal, aal))
    if not _brackets_means(result):
        return _Figure(aal, bracket=None)
    return _Figure(aal, bracket=_interval(part, "aal"))


def _level(result: JsonObject, row: JsonObject) -> _Figure:
    return _Figure(
        estimate=_finite(row["estimate"]),
        bracket=_interval(row, "interval"),
        catalogue_interval=_interval(row, "catalogue") if result["years"] else None,
    )


def _tvar(result: JsonObject, row: JsonObject) -> _Figure:
    estimate = _finite(row["tvar_estimate"])
    if not _brackets_means(result):
        return _Figure(estimate, bracket=None)
    margin = 0.0
    is_drawn = result["bound"] and result["method"] != "analytic"
    if is_drawn and "confidence" not in result:  # an older result, whose brackets are raw draws
        margin = STANDARD_ERRORS * row.get("tvar_sampling_error", 0)
    return _Figure(estimate, bracket=_interval(row, "tvar", margin=margin))


def _finite(value: float) -> float:
    if not math.isfinite(value):
        raise ValueError(value)
    return float(value)


def _interval(row: JsonObject, prefix: str, *, margin: float = 0.0) -> _Interval | None:
    """The fields `<prefix>_lower` and `<prefix>_upper`, each moved outwards by the margin."""
    if row[f"{prefix}_lower"] is None:
        return None
    return _Interval(
        lower=_finite(row[f"{prefix}_lower"]) - margin,
        upper=_finite(row[f"{prefix}_upper"]) + margin,
    )


def _are_apart(a: _Interval | None, b: _Interval | None) -> bool | None:
    if a is None or b is None:
        return None
    return max(a.lower, b.lower) > min(a.upper, b.upper) * (1 + ROUNDING)


def _change(name: _FigureName, a: _Figure, b: _Figure) -> Change:
    return Change(
        measure=name.measure,
        curve=name.curve,
        segment=name.segment,
        return_period=name.return_period,
        a=a.estimate,
        a_lower=a.bracket.lower if a.bracket else None,
        a_upper=a.bracket.upper if a.bracket else None,
        b=b.estimate,
        b_lower=b.bracket.lower if b.bracket else None,
        b_upper=b.bracket.upper if b.bracket else None,
        change=b.estimate - a.estimate,
        relative_change=b.estimate / a.estimate - 1 if a.estimate else None,
        exceeds_brackets=_are_apart(a.bracket, b.bracket),
        exceeds_catalogue=_are_apart(a.catalogue_interval, b.catalogue_interval),
    )
