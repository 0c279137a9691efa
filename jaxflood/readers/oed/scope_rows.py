"""Match the rows of OED's ReinsScope table to their treaties, and to the covers of a book."""

from collections.abc import Sequence
from math import nan

import numpy as np
import polars as pl

from jaxflood.errors import InputError
from jaxflood.financial.cessions import RISK_LEVELS, TreatyTerms
from jaxflood.readers.formats import meanings
from jaxflood.readers.formats.columns import key
from jaxflood.readers.formats.header import Layout
from jaxflood.readers.oed.accounts import ACCOUNT_KEY, LOCATION_TAGS, POLICY_TAGS, Exposure
from jaxflood.readers.oed.fields import Fields, numbered
from jaxflood.readers.oed.terms import labels, share

_IDS = (*ACCOUNT_KEY, "PolNumber", "LocNumber")
FILTERS = (*_IDS, *LOCATION_TAGS, *POLICY_TAGS)
_UNMATCHED = "matches nothing in the book"
RISK_KEYS = {
    "LOC": (*ACCOUNT_KEY, "LocNumber"),
    "LGR": ("LocGroup",),
    "POL": (*ACCOUNT_KEY, "PolNumber"),
    "ACC": ACCOUNT_KEY,
    "SEL": ("PortNumber",),
}
SCOPE_LAYOUT = Layout(
    role="scope",
    columns=(*labels("ReinsNumber", *FILTERS), share("CededPercent", empty=nan)),
    required=("ReinsNumber",),
    chosen={},
    hints=(("ReinsNumber", "The table must be OED's ReinsScope."),),
)


def describe_covers(exposure: Exposure) -> pl.DataFrame:
    """What a scope may select each cover by."""
    locations = exposure.locations.select(*ACCOUNT_KEY, "LocNumber", *LOCATION_TAGS)
    policies = exposure.policies.select("PolNumber", *POLICY_TAGS)
    covers = exposure.covers
    return locations[covers.location].hstack(policies[covers.policy]).with_row_index("cover")


def refuse_unknown_filters(scope: Fields) -> None:
    """Without its filter, a row would cede more than was meant."""
    for header in scope.unread:
        if meanings.names_a_part(header) and key(header) != "risklevel":
            raise InputError(
                f"{scope.name}: column {header!r} is filled, but a scope cannot select by it. "
                f"Use {', '.join(FILTERS)}, or remove the column."
            )


def pair_rows(info: Fields, scope: Fields) -> pl.DataFrame:
    """Each `treaty`, with each `row` of its scope."""
    for name in FILTERS:
        remedy = f"Give it in {scope.name} alone."
        info.refuse(name, info.text(name) != "", "narrows the scope a second time", remedy)
    numbers = info.text("ReinsNumber")
    scoped = scope.ids("ReinsNumber")
    remedy = "Give each treaty a row of scope. One with only its ReinsNumber covers the whole book."
    is_missing = ~numbers.is_in(scoped.implode())
    info.refuse("ReinsNumber", is_missing, f"is not in {scope.name}", remedy)
    is_stray = ~scoped.is_in(numbers.implode())
    scope.refuse("ReinsNumber", is_stray, f"is not in {info.name}", "Correct or remove the row.")
    treaties = numbers.to_frame().with_row_index("treaty")
    pairs = treaties.join(scoped.to_frame().with_row_index("row"), "ReinsNumber")
    return pairs.select("treaty", "row").cast(pl.Int64)


def refuse_unnamed_risks(
    info: Fields, scope: Fields, treaty_rows: pl.DataFrame, terms: TreatyTerms
) -> None:
    """Facultative cover and surplus shares are bought for named risks."""
    treaty = treaty_rows["treaty"].to_numpy()
    row = treaty_rows["row"].to_numpy()
    names_risks = info.code("ReinsType").is_in(["FAC", "SS"]).to_numpy()[treaty]
    for level, code in enumerate(RISK_LEVELS[:-1]):
        name = RISK_KEYS[code][-1]
        is_blank = (scope.text(name) == "").to_numpy()[row]
        scope.refuse_rows(
            name,
            row[names_risks & is_blank & (terms.risk_level[treaty] == level)],
            "is empty",
            f"The scope of a FAC or SS treaty at the level {code} must name each risk.",
        )


def match_rows(scope: Fields, covers: pl.DataFrame) -> pl.DataFrame:
    """Each `row` of the scope, with each `cover` that has all the fields which the row fills."""
    filters = pl.DataFrame([scope.text(name) for name in FILTERS])
    pattern, first_rows = numbered(filters.select(pl.all() != ""))
    filters = filters.with_columns(row=np.arange(scope.count))
    matches = []
    for number, first_row in enumerate(first_rows):
        filled = [name for name in FILTERS if filters[name][int(first_row)]]
        rows = filters.filter(pattern == number).select("row", *filled)
        if filled:
            pairs = rows.join(covers.select("cover", *filled), filled)
            _report_unmatched(scope, rows.join(pairs, "row", "anti"), covers, filled)
        else:
            pairs = rows.join(covers.select("cover"), how="cross")
        matches.append(pairs.select("row", "cover"))
    links = pl.concat(matches)
    if links.is_empty():
        filled = [name for name in FILTERS if filters[name][0]]
        scope.refuse_rows(filled[-1], [0], _UNMATCHED, _remedy(filled))
    return links


def _report_unmatched(
    scope: Fields, rows: pl.DataFrame, covers: pl.DataFrame, filled: Sequence[str]
) -> None:
    """Refuse ids that the book lacks. A line of business or the like may be empty by chance."""
    if rows.is_empty():
        return
    ids = [name for name in filled if name in _IDS]
    if ids:
        unknown = rows.join(covers.select(ids), ids, "anti")["row"].to_numpy()
        scope.refuse_rows(ids[-1], unknown, _UNMATCHED, _remedy(ids))
    is_unmatched = np.isin(np.arange(scope.count), rows["row"].to_numpy())
    effect = f"No location has all of its {', '.join(filled)}, so the row cedes nothing."
    scope.warn(filled[-1], is_unmatched, _UNMATCHED, effect)


def _remedy(names: Sequence[str]) -> str:
    return f"Check {', '.join(names)} against the locations and accounts, or remove the row."
