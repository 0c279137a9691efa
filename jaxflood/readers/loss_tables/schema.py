"""The columns of a loss table, in our names, ORD's, and those of the usual vendors."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import nan
from typing import Self

from jaxflood.errors import InputError
from jaxflood.readers.formats import columns
from jaxflood.readers.formats.columns import Column, key
from jaxflood.readers.formats.header import Layout, is_named
from jaxflood.readers.formats.meanings import is_date
from jaxflood.readers.formats.table import Table
from jaxflood.readers.hazard.schemas import refuse_blank_header, tidy_headers


def _money(name: str, synonyms: str, empty: float | None) -> Column:
    remedy = columns.VALUE.remedy
    return Column(name, "money", synonyms=synonyms, remedy=remedy, high=1e30, empty=empty)


def _sd_part(part: str, abbreviations: Sequence[str]) -> Column:
    """One part of the standard deviation, whose header has the two words in either order."""
    synonyms = [
        f"{sd}_{word} {word}_{sd}"
        for sd in (
            "sd",
            "loss_sd",
            "sd_loss",
            "std",
            "std_dev",
            "stdev",
            "sdev",
            "standard_deviation",
        )
        for word in (part, *abbreviations)
    ]
    return _money(f"sd_{part}", " ".join(synonyms), empty=nan)


LOSS = replace(
    _money("loss", "mean mean_loss loss_mean perspvalue event_loss loss_amount", empty=None),
    fallbacks="at_event",  # CLIMADA's
)
SD = _money(
    "loss_sd",
    "sd sd_loss std std_dev stdev sdev standard_deviation std_loss loss_std loss_std_dev "
    "loss_stdev std_dev_loss total_sd total_std_dev std_dev_total",
    empty=nan,
)
SD_PARTS = (
    _sd_part("independent", ["i", "ind", "indep"]),
    _sd_part("correlated", ["c", "cor", "corr"]),
)
MAX_LOSS = _money("max_loss", "max maximum maximum_loss loss_max", empty=nan)
WEIGHT, _PLAIN_RATE = columns.FREQUENCIES
RATE = replace(
    _PLAIN_RATE,
    synonyms=f"{_PLAIN_RATE.synonyms} annual_frequency occurrence_rate lambda",
    empty=nan,
)
EVENT = replace(columns.EVENT, synonyms=f"{columns.EVENT.synonyms} event_num")
SAMPLE_TYPE = Column("sample_type", "label", kept=True)
SAMPLE = Column(
    "sample_id", "whole", synonyms="sidx sample sample_no sample_index", low=-5, high=1e9, kept=True
)
SUMMARY = Column("summary_id", "label", kept=True)
COLUMNS = (
    columns.YEAR,
    EVENT,
    RATE,
    WEIGHT,
    LOSS,
    SD,
    *SD_PARTS,
    MAX_LOSS,
    SAMPLE_TYPE,
    SAMPLE,
    SUMMARY,
    columns.CURRENCY,
)

# These stand for the largest loss, unless the table states that too.
_EXPOSURES = {"exp", "expvalue", "exposure", "exposurevalue", "exposedvalue", *columns.VALUE.keys}
# With one of these, a header that has the word "loss" is not the amount of the loss.
_NO_AMOUNT = (
    r"sd|std|dev|max|min|ratio|chance|prob|date|day|year|type|cause|(id|no|num|number)$|"
    r"^(log|ln)\d*loss|cumul|^cumloss"
)


@dataclass(frozen=True)
class LossLayout(Layout):
    @classmethod
    def of(cls, chosen: Mapping[str, str]) -> Self:
        headers = tidy_headers(chosen)
        if headers.get("loss_sd") == "":  # with no deviation, there are no parts of one either
            headers = {part.name: "" for part in SD_PARTS} | headers
        return cls(
            role="loss",
            columns=COLUMNS,
            required=("loss", "year rate event_id"),
            chosen=headers,
            hints=(("year", "A table of events needs a rate for each, or --occurrence."),),
        )

    def candidates(self, headers: Sequence[str]) -> dict[str, list[str]]:
        """The headers with a usual name for each column, or failing that a looser one."""
        usual = super().candidates(headers)
        taken = {header for group in usual.values() for header in group}
        free = [header for header in dict.fromkeys(headers) if header not in taken]
        free = list(filter(is_named, free))
        is_oasis = "summary_id" in usual
        ids = [header for header in free if key(header) == "id"]
        types = [header for header in free if key(header) == "type"]

        loose = {
            "loss": list(filter(_names_a_loss, free)),
            "max_loss": [header for header in free if key(LOSS.unitless(header)) in _EXPOSURES],
            "event_id": [] if "year" in usual else ids,
            "sample_type": types if is_oasis else [],
        }
        matches = {name: group for name, group in loose.items() if name not in self.chosen} | usual

        if (is_oasis or "weight" in matches) and len(matches.get("year", ())) > 1:
            # In ORD the Period is the year of the catalogue, and Year is part of a date.
            matches["year"] = [header for header in matches["year"] if key(header) != "year"]
        return {name: group for name, group in matches.items() if group}


def _names_a_loss(header: str) -> bool:
    """A vendor's header may go on to name the perspective, as in "Mean Loss Gross"."""
    name = key(LOSS.unitless(header))
    return "loss" in name and not re.search(_NO_AMOUNT, name)


def maximum_is_exposure(file: Table) -> bool:
    """Whether the column of the largest loss is the value that is exposed."""
    return key(LOSS.unitless(file.header_of.get("max_loss", ""))) in _EXPOSURES


def date_columns(file: Table) -> list[str]:
    """The headers that tell apart an event's occurrences, unless the user switched them off."""
    if file.layout.chosen.get("date") == "":
        return []
    return list(filter(is_date, file.others))


def check_chosen(chosen: Mapping[str, str]) -> None:
    """Refuse a `--column` that names no column of a loss table, or gives no header."""
    names = [column.name for column in COLUMNS]
    for name, header in chosen.items():
        if name == "date":
            if tidy_headers(chosen)[name]:
                raise InputError(
                    f"--column date={header}: a date is known by its header, such as 'date'. "
                    "Only --column date=none is taken, which leaves the dates unread."
                )
        elif name not in names:
            raise InputError(
                f"--column: in a loss table, {name!r} is not one of {', '.join(names)}."
            )
        refuse_blank_header(name, header)
