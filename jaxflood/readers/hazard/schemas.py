"""The columns that a hazard table, a portfolio and a table of occurrences may have."""

from collections.abc import Collection, Mapping

from jaxflood.errors import InputError
from jaxflood.readers.base import LoadOptions
from jaxflood.readers.curves.forms import CurveLayout
from jaxflood.readers.curves.library import COVERAGE_CURVES
from jaxflood.readers.formats import columns
from jaxflood.readers.formats.columns import Column, key
from jaxflood.readers.formats.header import Layout
from jaxflood.readers.oed import location

_RISK_KEY = (columns.RISK, *columns.ACCOUNT)
_DAMAGE = (*columns.SHAPES, *columns.MOMENTS)
_DEPTH = (columns.DEPTH, columns.UNIT)
_SITE = (columns.CURVE, columns.FLOOR, columns.DEFENCE)
_OED_SITE = (*COVERAGE_CURVES, location.FLOOR_UNIT)
_TERMS = (*columns.POLICY, *location.FINANCIAL)
_EVERY_COLUMN = (
    columns.YEAR,
    columns.EVENT,
    *_RISK_KEY,
    columns.PROBABILITY,
    *_DAMAGE,
    columns.VALUE,
    columns.SUBRISKS,
    *_TERMS,
    columns.CURRENCY,
    *_DEPTH,
    *_SITE,
    *_OED_SITE,
    *columns.FREQUENCIES,
    columns.RETURN_PERIOD,
    columns.WATER_LEVEL,
    columns.GROUND,
    columns.PROTECTION,
    *location.EXPOSED,
)
COLUMN_NAMES = tuple(column.name for column in _EVERY_COLUMN)
_ORDER_HINT = "The hazard table comes first, and the portfolio after --portfolio."


class Schemas:
    """What each table may hold, under the options of one call."""

    def __init__(self, options: LoadOptions, present: Collection[str] = ()) -> None:
        """`present` names the hazard table's columns, once they are known. Some rule others out."""
        self.chosen = _chosen_headers(options)
        self._has_depths = options.vulnerability is not None
        self._has_occurrences = options.occurrence is not None
        self._has_portfolio = options.portfolio is not None

        # The columns of a risk that may stand in the hazard table, even beside a portfolio.
        self._inline: list[Column] = [columns.VALUE, columns.SUBRISKS]
        # Those that are read only from the table that lists the risks.
        self._portfolio_only: list[Column] = [columns.CURRENCY, *location.EXPOSED]
        if not options.ground_up:
            self._inline += columns.POLICY
            self._portfolio_only += location.FINANCIAL
        if self._has_depths:
            self._inline += _SITE
            self._portfolio_only += _OED_SITE

        self._may_have_levels = self._has_depths and "depth" not in present
        if self._may_have_levels and "water_level" in present:
            self._inline.append(columns.GROUND)
        self._may_have_periods = not self._has_occurrences and "year" not in present
        if self._may_have_periods and "return_period" in present:
            self._inline.append(columns.PROTECTION)

    @property
    def portfolio(self) -> Layout:
        any_value = " ".join(["value", *location.VALUES])
        return Layout(
            role="portfolio",
            columns=(*_RISK_KEY, *self._inline, *self._portfolio_only),
            required=("risk_id", any_value),
            chosen=self.chosen,
            hints=(("value", _ORDER_HINT),),
        )

    @property
    def hazard(self) -> Layout:
        allowed = [columns.YEAR, columns.EVENT, *_RISK_KEY, columns.PROBABILITY]
        allowed += _DEPTH if self._has_depths else _DAMAGE
        allowed += self._inline
        if not self._has_portfolio:
            allowed += self._portfolio_only
        if not self._has_occurrences:
            allowed += columns.FREQUENCIES
        if self._may_have_levels:
            allowed.append(columns.WATER_LEVEL)
        if self._may_have_periods:
            allowed.append(columns.RETURN_PERIOD)
        return Layout(
            role="hazard",
            columns=tuple(allowed),
            required=(
                "event_id" if self._has_occurrences else "year rate return_period",
                "risk_id",
                "depth water_level" if self._has_depths else "probability",
            ),
            chosen=self.chosen,
            forms=() if self._has_depths else (("alpha", "beta"), ("damage_mean", "damage_sd")),
            hints=(
                ("risk_id", "If it is a table of losses, add --column loss=HEADER."),
                ("depth", "A water level is no depth: name it with --column water_level=HEADER."),
                ("beta", "Damage may also be given as damage_mean and damage_sd."),
                ("alpha", "A table of depths needs curves, with --vulnerability."),
                ("year", f"A table by event needs --occurrence, or a rate. {_ORDER_HINT}"),
            ),
        )

    @property
    def occurrence(self) -> Layout:
        return occurrence_layout(self.chosen)

    @property
    def curves(self) -> Layout:
        return CurveLayout.of(self.chosen)


def occurrence_layout(chosen: Mapping[str, str]) -> Layout:
    return Layout(
        role="occurrence",
        columns=(columns.YEAR, columns.EVENT, *columns.FREQUENCIES),
        required=("event_id", "year"),
        chosen=chosen,
    )


def tidy_headers(chosen: Mapping[str, str]) -> dict[str, str]:
    """The headers of `--column`, trimmed, and with "" where the user said `none`."""
    trimmed = {name: str(header).strip() for name, header in chosen.items()}
    return {name: "" if header.lower() == "none" else header for name, header in trimmed.items()}


def refuse_blank_header(name: str, header: str) -> None:
    if not str(header).strip():
        raise InputError(f"Give {name} a header, or say that it has none: --column {name}=none.")


def _chosen_headers(options: LoadOptions) -> dict[str, str]:
    """The user's header for each of our names, checked."""
    requested = options.columns or {}
    for name in requested:
        if name not in COLUMN_NAMES:
            listed = ", ".join(filter(str.islower, COLUMN_NAMES))
            raise InputError(f"--column: {name!r} is not one of {listed}, or OED's fields.")
    if options.ground_up:
        terms = {column.name for column in _TERMS}
        requested = {name: header for name, header in requested.items() if name not in terms}
    for name, header in requested.items():
        refuse_blank_header(name, header)
    chosen = tidy_headers(requested)

    # Under an OED header, a term means what OED says.
    for name, prefix in (("deductible", "LocDed"), ("limit", "LocLimit")):
        for field in location.TERMS:
            if field.startswith(prefix) and key(field) == key(chosen.get(name, "")):
                chosen[field] = chosen[name]
                chosen[name] = ""
    return chosen
