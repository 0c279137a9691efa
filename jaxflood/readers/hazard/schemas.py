"""The schema of each table of a model."""

from collections.abc import Mapping

from jaxflood.errors import InputError
from jaxflood.readers.curves.forms import CurveLayout
from jaxflood.readers.curves.library import COVERAGE_CURVES
from jaxflood.readers.formats import columns as plain
from jaxflood.readers.formats.columns import Column, key
from jaxflood.readers.formats.header import Layout
from jaxflood.readers.oed import location as oed

_KEY = (plain.RISK, *plain.ACCOUNT)
_BETA = (*plain.SHAPES, *plain.MOMENTS)
_SITE = (plain.CURVE, plain.FLOOR)
_BY_DEPTH = (plain.DEPTH, plain.UNIT, *_SITE, *COVERAGE_CURVES, oed.FLOOR_UNIT)
_TERMS = (*plain.POLICY, *oed.FINANCIAL)
_FIRST = (plain.YEAR, plain.EVENT, *_KEY, plain.PROBABILITY, *_BETA, plain.VALUE, plain.SUBRISKS)
_NAMES = [c.name for c in (*_FIRST, *_TERMS, plain.CURRENCY, *_BY_DEPTH, *plain.FREQUENCIES)]
_NAMES += [column.name for column in oed.EXPOSED]
_ORDER = "The hazard table comes first, and the portfolio after --portfolio."


class Schemas:
    """What each table may hold, under the options of one call."""

    def __init__(self, chosen: Mapping[str, str], *, ground_up: bool, depths: bool) -> None:
        if unknown := [name for name in chosen if name not in _NAMES]:
            listed = ", ".join(name for name in _NAMES if name.islower())
            raise InputError(f"--column: {unknown[0]!r} is not one of {listed}, or OED's fields.")
        ignored = {column.name for column in _TERMS} if ground_up else set()
        given = {n: str(header).strip() for n, header in chosen.items() if n not in ignored}
        for name in (name for name, header in given.items() if not header):
            raise InputError(
                f"Give {name} a header, or say that it has none: --column {name}=none."
            )
        self.chosen = {n: "" if header.lower() == "none" else header for n, header in given.items()}
        # Under an OED header, a term means what OED says.
        for name, kind in (("deductible", "LocDed"), ("limit", "LocLimit")):
            for field in oed.TERMS:
                if field.startswith(kind) and key(field) == key(self.chosen.get(name, "")):
                    self.chosen |= {field: self.chosen[name], name: ""}
        self._depths = depths
        self._inline = (
            plain.VALUE,
            plain.SUBRISKS,
            *plain.POLICY * (not ground_up),
            *_SITE * depths,
        )
        self._own: tuple[Column, ...] = (
            plain.CURRENCY,
            *oed.EXPOSED,
            *oed.FINANCIAL * (not ground_up),
        )
        self._own += (*COVERAGE_CURVES, oed.FLOOR_UNIT) * depths

    @property
    def portfolio(self) -> Layout:
        columns, required = (*_KEY, *self._inline, *self._own), " ".join(["value", *oed.VALUES])
        hints = (("value", _ORDER),)
        return Layout("portfolio", columns, ("risk_id", required), self.chosen, hints=hints)

    def hazard(self, *, by_event: bool, alone: bool) -> Layout:
        """`alone` if it holds the portfolio too."""
        columns = (plain.YEAR, plain.EVENT, *_KEY, plain.PROBABILITY)
        columns += (plain.DEPTH, plain.UNIT) if self._depths else _BETA  # type: ignore[assignment]
        columns += (*self._inline, *self._own * alone, *plain.FREQUENCIES * (not by_event))  # type: ignore[assignment]
        required = ("event_id" if by_event else "year", "risk_id")
        required += ("depth",) if self._depths else ("probability",)  # type: ignore[assignment]
        forms = () if self._depths else (("alpha", "beta"), ("damage_mean", "damage_sd"))
        hints = (
            ("beta", "Damage may also be given as damage_mean and damage_sd."),
            ("alpha", "A table of depths needs curves, with --vulnerability."),
            ("year", f"A table by event needs --occurrence. {_ORDER}"),
        )
        return Layout("hazard", columns, required, self.chosen, forms, hints)

    @property
    def occurrence(self) -> Layout:
        columns = (plain.YEAR, plain.EVENT, *plain.FREQUENCIES)
        return Layout("occurrence", columns, ("event_id", "year"), self.chosen)

    @property
    def curves(self) -> Layout:
        return CurveLayout.of(self.chosen)
