"""What changed between two results."""

import json
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from jaxflood.analyses.averages import ERRORS
from jaxflood.errors import InputError
from jaxflood.output.comparison import Comparison
from jaxflood.output.result import Result

Ends = tuple[float, float] | None
Key = tuple[str, str | None, str | None, float | None]  # measure, curve, segment, period
ROUNDING = 1e-9


class _Figure(NamedTuple):
    value: float
    bracket: Ends
    catalogue: Ends = None


class _Side(NamedTuple):
    about: dict[str, Any]
    figures: dict[Key, _Figure]
    warnings: list[str]
    path: Path | None


def compare(a: Result | str | os.PathLike, b: Result | str | os.PathLike) -> Comparison:
    """Set two results side by side, with each change and whether it exceeds the brackets.

    Args:
        a: A result of `return_levels`, the folder in which one was saved, or its `result.json`.
        b: Another. Each change is from `a` to `b`.
    """
    first, second = _side(a, "A"), _side(b, "B")
    units = [side.about["currency"] for side in (first, second)]
    if all(units) and units[0] != units[1]:
        raise InputError(f"A is in {units[0]} and B in {units[1]}. Run both in one currency.")
    shared = [key for key in first.figures if key in second.figures]
    curves = [{key[1] for key in side.figures} - {None} for side in (first, second)]
    if all(curves) and not curves[0] & curves[1]:
        raise InputError("One result is of the AEP and the other of the OEP. Run --curve both.")
    warnings = [
        f"The results differ in {name}: {x or 'none'} in A, and {y or 'none'} in B."
        for name in ("years", "level", "perspective")
        if (x := first.about[name]) != (y := second.about[name])
    ]
    for letter, side in ("A", first), ("B", second):
        if alone := len(side.figures) - len(shared):
            warnings.append(f"Only {letter} has {alone:,} of its figures, which are left out.")
        warnings += [f"In {letter}: {warning}" for warning in side.warnings]
    rows = [_change(key, first.figures[key], second.figures[key]) for key in shared]
    paths = tuple(side.path for side in (first, second) if side.path)
    return Comparison(warnings, first.about, second.about, rows, paths)


def _side(source: Any, letter: str) -> _Side:
    if not isinstance(source, Result | str | os.PathLike):
        raise InputError(f"{letter} must be a result or its path, not {type(source).__name__}.")
    path = None if isinstance(source, Result) else Path(os.path.expanduser(source))
    try:
        path = path / "result.json" if path and path.is_dir() else path
        data = json.loads(path.read_bytes()) if path else source.to_dict()  # type: ignore[union-attr]
        about: dict[str, Any] = {"name": str(source) if path else "a result in memory"}
        about |= {name: data[name] for name in ("years", "method", "level")}
        about["years"] = about["years"] and int(about["years"])
        # A result of the first release lacks the rest.
        about["perspective"] = str(data.get("perspective", "insured"))
        about |= {name: data.get(name) for name in ("guarantee", "currency")}
        return _Side(about, dict(_figures(data)), list(data["warnings"]), path)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from None
    except (ValueError, LookupError, TypeError, AttributeError):
        raise InputError(f"{path} is not the result.json that run --out writes.") from None


def _figures(data: dict[str, Any]) -> Iterator[tuple[Key, _Figure]]:
    """A simulation has no bounds on a mean, so its sampled average and its TVaR have no bracket."""
    bounded = bool(data["bound"]) or not data["years"]  # a table of rates brackets everything
    drawn = bool(data["bound"]) and data["method"] != "analytic"  # bounds with sampling error
    for part in data, *data.get("segments", ()):
        segment, aal = None if part is data else str(part["segment"]), _number(part["aal"])
        bracket = (aal, aal) if part.get("aal_exact", True) else _ends(part, "aal", bounded)
        yield ("aal", None, segment, None), _Figure(aal, bracket)
        for curve, levels in (part.get("curves") or {data["curve"]: part["levels"]}).items():
            rows = [row for row in levels if row["estimate"] is not None]
            for row in rows:
                ends = _ends(row, "interval"), _ends(row, "catalogue", bool(data["years"]))
                key = "level", curve.lower(), segment, _number(row["return_period"])
                yield key, _Figure(_number(row["estimate"]), *ends)
            for row in (row for row in rows if "tvar_estimate" in row):
                key = "tvar", curve.lower(), segment, _number(row["return_period"])
                slack = ERRORS * row.get("tvar_sampling_error", 0) * drawn
                bracket = _ends(row, "tvar", bounded, slack)
                yield key, _Figure(_number(row["tvar_estimate"]), bracket)


def _number(value: Any) -> float:
    if not math.isfinite(value):
        raise ValueError(value)
    return float(value)


def _ends(row: dict[str, Any], name: str, usable: bool = True, slack: float = 0) -> Ends:
    if not usable or row[f"{name}_lower"] is None:
        return None
    return _number(row[f"{name}_lower"]) - slack, _number(row[f"{name}_upper"]) + slack


def _apart(a: Ends, b: Ends) -> bool | None:
    return None if a is None or b is None else max(a[0], b[0]) > min(a[1], b[1]) * (1 + ROUNDING)


def _change(key: Key, a: _Figure, b: _Figure) -> dict[str, Any]:
    row: dict[str, Any] = dict(
        zip(("measure", "curve", "segment", "return_period"), key, strict=True)
    )
    for name, figure in ("a", a), ("b", b):
        lower, upper = figure.bracket or (None, None)
        row |= {name: figure.value, f"{name}_lower": lower, f"{name}_upper": upper}
    return row | {
        "change": b.value - a.value,
        "relative_change": b.value / a.value - 1 if a.value else None,
        "exceeds_brackets": _apart(a.bracket, b.bracket),
        "exceeds_catalogue": _apart(a.catalogue, b.catalogue),
    }
