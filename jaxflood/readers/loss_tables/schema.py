"""The schema of a loss table, in our names, ORD's, and those of the usual vendors."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import nan
from typing import Self

from jaxflood.errors import InputError
from jaxflood.readers.formats import columns as plain
from jaxflood.readers.formats.columns import Column, key
from jaxflood.readers.formats.header import Layout, is_named


def _money(name: str, synonyms: str, empty: float | None) -> Column:
    return Column(name, "money", synonyms, plain.VALUE.remedy, high=1e30, empty=empty)


LOSS = _money("loss", "mean mean_loss loss_mean perspvalue event_loss loss_amount", None)
SD = _money(
    "loss_sd",
    "sd sd_loss std std_dev stdev sdev standard_deviation std_loss loss_std loss_std_dev "
    "loss_stdev std_dev_loss total_sd total_std_dev std_dev_total",
    nan,
)
SD_PARTS = tuple(
    _money(
        f"sd_{part}",
        " ".join(
            f"{sd}_{end} {end}_{sd}"
            for sd in ("sd", "loss_sd", "std", "std_dev", "stdev", "sdev", "standard_deviation")
            for end in (part, *short.split())
        ),
        nan,
    )
    for part, short in (("independent", "i ind indep"), ("correlated", "c cor corr"))
)
MAXIMUM = _money("max_loss", "max maximum maximum_loss loss_max", nan)
# These stand for the largest loss, unless the table states that too.
_EXPOSURES = {"exp", "expvalue", "exposure", "exposurevalue", "exposedvalue", *plain.VALUE.keys}
WEIGHT = plain.FREQUENCIES[0]
RATE = replace(
    plain.FREQUENCIES[1],
    synonyms=f"{plain.FREQUENCIES[1].synonyms} annual_frequency occurrence_rate lambda",
    empty=nan,
)
EVENT = replace(plain.EVENT, synonyms=f"{plain.EVENT.synonyms} event_num")
SAMPLE_TYPE = Column("sample_type", "label", kept=True)
SAMPLE = Column("sample_id", "whole", "sidx sample sample_no sample_index", "", -5, 1e9, kept=True)
SUMMARY = Column("summary_id", "label", kept=True)
COLUMNS = (
    *(plain.YEAR, EVENT, RATE, WEIGHT, LOSS, SD, *SD_PARTS, MAXIMUM),
    *(SAMPLE_TYPE, SAMPLE, SUMMARY, plain.CURRENCY),
)
NAMES = [column.name for column in COLUMNS]
_DAMAGE = (plain.PROBABILITY, *plain.SHAPES, *plain.MOMENTS, plain.DEPTH)
_NO_AMOUNT = r"sd|std|dev|max|min|ratio|chance|prob|date|day|year|type|cause|(id|no|num|number)$"


@dataclass(frozen=True)
class LossLayout(Layout):
    @classmethod
    def of(cls, chosen: Mapping[str, str]) -> Self:
        given = {name: str(header).strip() for name, header in chosen.items()}
        given = {name: "" if h.lower() == "none" else h for name, h in given.items()}
        if given.get("loss_sd") == "":
            given = {part.name: "" for part in SD_PARTS} | given
        hints = (("year", "A table of events needs a rate for each, or --occurrence."),)
        return cls("loss", COLUMNS, ("loss", "year rate event_id"), given, hints=hints)

    def candidates(self, headers: Sequence[str]) -> dict[str, list[str]]:
        found = super().candidates(headers)
        taken = {header for group in found.values() for header in group}
        free = {h: key(h) for h in headers if is_named(h) and h not in taken}
        oasis = "summary_id" in found
        # A vendor's header may go on to name the perspective, as in "Mean Loss Gross".
        amounts = [h for h, k in free.items() if "loss" in k and not re.search(_NO_AMOUNT, k)]
        fallbacks = {
            "loss": amounts,
            "max_loss": [h for h, k in free.items() if k in _EXPOSURES],
            "event_id": [h for h, k in free.items() if k == "id" and "year" not in found],
            "sample_type": [h for h, k in free.items() if k == "type" and oasis],
        }
        found = {n: group for n, group in fallbacks.items() if n not in self.chosen} | found
        if (oasis or "weight" in found) and len(found.get("year", ())) > 1:
            # In ORD the Period is the year of the catalogue, and Year is part of a date.
            found["year"] = [h for h in found["year"] if key(h) != "year"]
        return {name: group for name, group in found.items() if group}


@dataclass(frozen=True)
class Probe(LossLayout):
    """Finds the header, and matches nothing, so that every header is among a table's others."""

    def match(self, headers: Sequence[str], source: str) -> dict[str, str]:
        return {}

    def holds_losses(self, headers: Sequence[str]) -> bool:
        """Whether there is a loss, and no sign of a hazard table: risks beside their damage."""
        hazard = Layout("hazard", (plain.RISK, *_DAMAGE), (), self.chosen).candidates(headers)
        if "risk_id" in hazard and len(hazard) > 1:
            return False
        return "loss" in self.chosen or "loss" in self.candidates(headers)


def check_chosen(chosen: Mapping[str, str]) -> None:
    for name, header in chosen.items():
        if name not in NAMES:
            raise InputError(
                f"--column: in a loss table, {name!r} is not one of {', '.join(NAMES)}."
            )
        if not str(header).strip():
            raise InputError(
                f"Give {name} a header, or say that it has none: --column {name}=none."
            )
