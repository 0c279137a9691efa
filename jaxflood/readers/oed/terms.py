"""OED's fields of deductibles and limits, which locations, conditions and policies all share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxflood.financial.accounts import NONE, StatedTerms
from jaxflood.financial.sites import Amount
from jaxflood.readers.formats.columns import Column, financial_term
from jaxflood.readers.oed.fields import Fields
from jaxflood.readers.oed.location import LEVELS, MONEY, OF_LOSS, OF_VALUE

_FRANCHISE = 2  # a deductible's code
DAYS = 365
_AMOUNTS = ("Ded", "MinDed", "MaxDed", "Limit")
_TYPES = "Give 0 for money, 1 for a share of the loss, or 2 for a share of the value."
_SHARE = "OED's shares are fractions from 0 to 1. Give 0.2, or 20% with its sign."


def money(name: str) -> Column:
    return financial_term(name, synonyms="", high=1e300, empty=0.0)


def share(name: str, empty: float | None = 1.0) -> Column:
    return Column(name, "share", remedy=_SHARE, high=1, empty=empty)


def whole(name: str, empty: float | None = 0.0) -> Column:
    remedy = "Give a whole number that is not negative."
    return Column(name, "whole", remedy=remedy, high=1e9, empty=empty)


def labels(*names: str) -> list[Column]:
    return [Column(name, "label") for name in names]


def term_columns(prefix: str) -> list[Column]:
    """The columns of the terms whose names start with Loc, Cond, Pol or Acc."""
    columns = labels(f"{prefix}Peril")
    for level in LEVELS:
        columns += [money(f"{prefix}{amount}{level}") for amount in _AMOUNTS]
        for amount in ("Ded", "Limit"):
            kind = f"{prefix}{amount}Type{level}"
            columns.append(Column(kind, "whole", remedy=_TYPES, high=OF_VALUE, empty=MONEY))
            columns.append(whole(f"{prefix}{amount}Code{level}"))
    return columns


class _Stated(NamedTuple):
    """The fields of `StatedTerms` that are by row, for every row of a table."""

    deductible: Amount
    limit: Amount
    minimum: np.ndarray
    maximum: np.ndarray
    share: np.ndarray
    is_franchise: np.ndarray

    @classmethod
    def blank(cls, rows: int) -> "_Stated":
        zeros = np.zeros(rows)
        nothing = Amount(zeros, zeros, zeros)
        return cls(nothing, nothing, zeros, zeros, np.ones(rows), np.zeros(rows, bool))

    def columns(self) -> list[np.ndarray]:
        """Each is 0 where the row states nothing."""
        bounds = [self.minimum, self.maximum]
        return [*self.deductible, *self.limit, *bounds, 1 - self.share, self.is_franchise]


@dataclass(frozen=True)
class TermsReader:
    """Reads the terms that a table's rows give to their locations, conditions, or the like."""

    fields: Fields
    holder: np.ndarray
    """Of each row, or NONE."""
    noun: str
    """What a holder is, for messages."""
    perils: Sequence[int]

    def on_coverages(self, prefix: str) -> list[StatedTerms]:
        """Deductibles and limits on each coverage, on property damage, and on all."""
        terms = []
        for level, coverages in LEVELS.items():
            filled = self._filled([f"{prefix}{amount}{level}" for amount in _AMOUNTS])
            if filled:
                stated = self._deductibles_and_limits(prefix, level)
                name = f"{prefix}{level}"
                terms.append(self._terms(name, coverages, stated, filled[0], f"{prefix}Peril"))
        return terms

    def waiting_period(self) -> list[StatedTerms]:
        """Days of business interruption, as shares of its value, which is that of a year."""
        waiting = self.fields.numbers("BIWaitingPeriod") / DAYS
        indemnity = self.fields.numbers("BIPOI") / DAYS
        indemnity[(indemnity == 1) & (waiting == 0)] = 0  # OED's default, which is no term
        if not waiting.any() and not indemnity.any():
            return []
        field = "BIWaitingPeriod" if waiting.any() else "BIPOI"
        blank = _Stated.blank(self.fields.count)
        stated = blank._replace(
            deductible=blank.deductible._replace(of_value=waiting),
            limit=blank.limit._replace(of_value=indemnity),
        )
        terms = self._terms("BIWaitingPeriod", LEVELS["4BI"], stated, field, peril_field=None)
        return [terms._replace(counts=False)]

    def layer(self) -> list[StatedTerms]:
        attachment = self.fields.numbers("LayerAttachment")
        limit = self.fields.numbers("LayerLimit")
        shares = self.fields.numbers("LayerParticipation")
        is_blank = (attachment == 0) & (limit == 0) & (shares == 0)
        effect = "With no attachment or limit either, there is no layer, so all the loss is paid."
        self.fields.warn("LayerParticipation", is_blank, "is 0", effect)
        shares[is_blank] = 1
        filled = self._filled(["LayerAttachment", "LayerLimit"]) or ["LayerParticipation"]
        blank = _Stated.blank(self.fields.count)
        stated = blank._replace(
            deductible=blank.deductible._replace(money=attachment),
            limit=blank.limit._replace(money=limit),
            share=shares,
        )
        terms = self._terms("Layer", LEVELS["6All"], stated, filled[0], peril_field=None)
        return [terms._replace(counts=False)]

    def participation(self, name: str) -> list[StatedTerms]:
        shares = self.fields.numbers(name)
        if (shares == 1).all():
            return []
        stated = _Stated.blank(self.fields.count)._replace(share=shares)
        return [self._terms(name, LEVELS["6All"], stated, name, peril_field=None)]

    def _filled(self, names: Sequence[str]) -> list[str]:
        return [name for name in names if name in self.fields and self.fields.numbers(name).any()]

    def _deductibles_and_limits(self, prefix: str, level: str) -> _Stated:
        fields = self.fields
        deductible = self._amount(f"{prefix}Ded", level)
        limit = self._amount(f"{prefix}Limit", level)

        name = f"{prefix}DedCode{level}"
        code = np.where(np.any(deductible, axis=0), fields.numbers(name), 0)
        remedy = "Only 0 (regular) and 2 (franchise) are applied."
        fields.refuse(name, ~np.isin(code, (0, _FRANCHISE)), "holds an unknown rule", remedy)
        is_franchise = code == _FRANCHISE
        remedy = "Give the franchise in money, or as a share of the value."
        of_loss = is_franchise & (deductible.of_loss > 0)
        fields.refuse(name, of_loss, "makes a franchise of a share of the loss", remedy)

        name = f"{prefix}LimitCode{level}"
        is_unknown = np.any(limit, axis=0) & (fields.numbers(name) != 0)
        fields.refuse(name, is_unknown, "holds an unknown rule", "Only 0 (regular) is applied.")

        name = f"{prefix}MinDed{level}"
        minimum = fields.numbers(name)
        maximum = fields.numbers(f"{prefix}MaxDed{level}")
        is_crossed = (minimum > maximum) & (maximum > 0)
        fields.refuse(name, is_crossed, "is above the maximum deductible", "Correct one of them.")
        return _Stated(deductible, limit, minimum, maximum, np.ones(fields.count), is_franchise)

    def _amount(self, stem: str, level: str) -> Amount:
        amount = self.fields.numbers(f"{stem}{level}")
        kind = self.fields.numbers(f"{stem}Type{level}")
        remedy = f"{stem}Type{level} makes it a share, which is from 0 to 1."
        self.fields.refuse(f"{stem}{level}", (kind != MONEY) & (amount > 1), "is above 1", remedy)
        return Amount(
            money=np.where(kind == MONEY, amount, 0),
            of_loss=np.where(kind == OF_LOSS, amount, 0),
            of_value=np.where(kind == OF_VALUE, amount, 0),
        )

    def _terms(
        self,
        name: str,
        coverages: tuple[int, ...],
        stated: _Stated,
        field: str,
        peril_field: str | None,
    ) -> StatedTerms:
        """Find each holder's row for each peril. `field` is the column that a refusal names."""
        columns = [column for column in stated.columns() if column.any()]
        has_terms = np.zeros(self.fields.count, bool)
        for column in columns:
            has_terms |= column != 0
        has_no_holder = has_terms & (self.holder == NONE)
        remedy = "Give the row a CondTag, and the same tag to its locations."
        self.fields.refuse(field, has_no_holder, f"is filled for no {self.noun}", remedy)
        applies = np.repeat(has_terms[:, None], len(self.perils), axis=1)
        if peril_field:
            applies &= self.fields.perils(peril_field, self.perils, needed=has_terms)

        row = np.full((self.holder.max() + 1, len(self.perils)), NONE, np.int32)
        for peril, applies_to_peril in enumerate(applies.T):
            rows = np.flatnonzero(applies_to_peril)
            row[self.holder[rows[::-1]], peril] = rows[::-1]  # the first row is written last
            first = row[self.holder[rows], peril]
            repeats = rows[first != rows]
            first = first[first != rows]
            differs = np.zeros(len(repeats), bool)
            for column in (*columns, *applies.T):
                differs |= column[repeats] != column[first]
            self.fields.refuse_rows(
                field,
                np.append(first[differs], repeats[differs]),
                f"or another term of {name} differs between rows of one {self.noun}",
                f"Give each {self.noun} one set of terms for each peril.",
            )
        return StatedTerms(name, coverages, row, counts=True, **stated._asdict())
