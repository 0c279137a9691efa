"""Checks that a table's rates are the events' own, and repairs those that were printed short."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.readers.formats.meanings import words
from jaxflood.readers.formats.table import Table
from jaxflood.readers.loss_tables.rows import EVENT, LOSS, RATE

_PLACES = range(1, 10)
_FEWEST_PLACES = 4  # a rate with fewer, such as 0.01, was chosen and not rounded
_OASIS_PLACES = 6
_FLOAT32_ERROR = 2e-7
_MOST_ERROR = 0.01  # in the average loss, that rounding may cause without a warning
_CLOSE = 0.02  # to 1 / period, which may be printed to two figures
_EXCEEDANCE_WORDS = {"exceedance", "exceedence", "aep", "oep", "ep", "cumulative"}


def refuse_exceedance_curve(file: Table, rows: pl.DataFrame) -> None:
    """Refuse the points of a curve, where a rate is that of a loss at least so large."""
    header = file.header_of["rate"]
    periods = [name for name in file.others if name in rows and _is_period(rows, name)]
    if not periods and _EXCEEDANCE_WORDS.isdisjoint(words(header).split()):
        return
    by_event = rows
    if EVENT in rows:
        by_event = rows.group_by(EVENT).agg(pl.col(RATE).first(), pl.col(LOSS).sum())
    curve = by_event.group_by(RATE).agg(pl.col(LOSS).sum()).sort(RATE, descending=True)
    if curve.height < 2 or not curve[LOSS].is_sorted():
        return
    rate = curve[RATE].to_numpy()
    loss = curve[LOSS].to_numpy()
    own_rate = -np.diff(rate, append=0)
    evidence = f"is 1 / {periods[0]!r}" if periods else "is named for exceedance"
    otherwise = f"remove {periods[0]!r}" if periods else "give it the header rate"
    raise InputError(
        f"{file.name}: column {header!r} {evidence}, and the loss rises as it falls. So it is "
        "how often a loss is exceeded, and not an event's rate. Take off each the frequency of "
        f"the next larger loss: the average annual loss is then {own_rate @ loss:,.6g}, and not "
        f"{rate @ loss:,.6g}. Once they are the events' own rates, {otherwise}."
    )


def _is_period(rows: pl.DataFrame, header: str) -> bool:
    """Whether the rate is one over this column in every row."""
    text = rows[header].str.replace_all(r",(\d{3})\b", "${1}").str.replace(",", ".")
    period = text.cast(pl.Float64, strict=False)
    return not period.has_nulls() and ((period * rows[RATE] - 1).abs() < _CLOSE).all()


def repair_rates(
    file: Table, rows: pl.DataFrame, years: int, warnings: list[str]
) -> pl.DataFrame | None:
    """The rows with rates of k / `years`, if each was printed as such a rate would be."""
    rate = rows[RATE].to_numpy()
    places = _decimal_places(rate)
    if places is None or places < _FEWEST_PLACES or years >= 10**places:
        return None
    exact = np.round(rate * years) / years
    is_rounding = np.abs(exact - rate) <= 0.5001 * 10.0**-places
    if not is_rounding.all() or np.allclose(exact, rate, rtol=_FLOAT32_ERROR, atol=0):
        return None
    row = np.argmax(np.abs(exact - rate))
    warnings.append(
        f"{file.name}: column {file.header_of['rate']!r} is rounded to {places} places. Each rate "
        f"is taken as a whole number of occurrences in {years:,} years, so that "
        f"{rate[row]:.{places}f} is {exact[row] * years:,.0f} / {years:,}. For the rates as they "
        "stand, leave out --years."
    )
    return rows.with_columns(pl.Series(RATE, exact))


def rounding_warnings(file: Table, rows: pl.DataFrame, years: int | None) -> Iterator[str]:
    """Warn if the rates have so few digits that the average loss is in doubt."""
    rate = rows[RATE].to_numpy()
    loss = rows[LOSS].to_numpy()
    places = _decimal_places(rate)
    if places is None or places < _FEWEST_PLACES or not rate @ loss:
        return
    if years and _are_whole(rate * years):
        return
    if places < _OASIS_PLACES and _are_whole(1 / rate[rate > 0]):  # as 1 / 10,000 is
        return
    error = 0.5 * 10.0**-places * loss.sum() / (rate @ loss)
    if error > _MOST_ERROR:
        yield (
            f"{file.name}: column {file.header_of['rate']!r} has few digits, as in "
            f"{rate[rate > 0].min():.{places}f}. If it is rounded, the average loss may be out by "
            f"{error:.0%}. If each rate counts occurrences in a catalogue of N years, --years N "
            "repairs them."
        )


def _decimal_places(rate: np.ndarray) -> int | None:
    """The fewest in which every rate can be written."""
    distinct = np.unique(rate)
    return next((places for places in _PLACES if _are_whole(distinct * 10**places)), None)


def _are_whole(numbers: np.ndarray) -> bool:
    return np.allclose(numbers, np.round(numbers), rtol=_FLOAT32_ERROR, atol=0)
