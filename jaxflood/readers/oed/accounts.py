"""Read OED's location and account tables into a book."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxflood.financial.accounts import Covers, Leaves, Schedule, build_book
from jaxflood.financial.book import Book
from jaxflood.readers.formats.columns import VALUE, Column
from jaxflood.readers.formats.header import Layout
from jaxflood.readers.oed import perils
from jaxflood.readers.oed.conditions import read_conditions
from jaxflood.readers.oed.fields import Fields, numbered
from jaxflood.readers.oed.location import LEVELS, REPLACEMENT_COST, VALUES
from jaxflood.readers.oed.terms import DAYS, TermsReader, labels, money, share, term_columns, whole

ACCOUNT_KEY = ("PortNumber", "AccNumber")
# What a treaty's scope may select by, besides the keys.
LOCATION_TAGS = ("LocGroup", "CountryCode", "ReinsTag")
POLICY_TAGS = ("CedantName", "ProducerName", "LOB")
_IN_DAYS = "Give a number of days, or leave the cell empty."
# Terms that OED gives an account's row and that are not applied, with values that change nothing.
_UNAPPLIED = {
    "LayerAggAttachment": (0,),
    "LayerAggLimit": (0,),
    "PolSIR": (0,),
    "PolDed": (0,),
    "BIWaitingPeriod": (0,),
    "BIPOI": (0, 365),
    "ScaleFactor": (0, 1),
}

_LOCATION_COLUMNS = (
    *labels(*ACCOUNT_KEY, "LocNumber", *LOCATION_TAGS),
    *labels("CondTag", "LocPerilsCovered", "LocCurrency"),
    *(replace(VALUE, name=name, synonyms="", empty=0.0) for name in VALUES),
    *term_columns("Loc"),
    Column("BIWaitingPeriod", "number", remedy=_IN_DAYS, empty=0.0),
    Column("BIPOI", "number", remedy=_IN_DAYS, empty=DAYS),
    share("LocParticipation"),
    whole("PayoutBasis"),
    Column("IsAggregate", "whole", remedy="Give 0 or 1.", high=1, empty=0.0),
)
_ACCOUNT_COLUMNS = (
    *labels(*ACCOUNT_KEY, "PolNumber", *POLICY_TAGS, "CondTag", "PolPerilsCovered"),
    *labels("AccCurrency", "PolInceptionDate"),
    *(column for prefix in ("Cond", "Pol", "Acc") for column in term_columns(prefix)),
    *map(money, ("LayerAttachment", "LayerLimit", *_UNAPPLIED)),
    *map(share, ("LayerParticipation", "AccParticipation")),
    *map(whole, ("CondPriority", "StepTriggerType")),
    whole("LayerNumber", empty=1.0),
    Column("CondClass", "whole", remedy="Give 1 for a restriction, or else 0.", high=1, empty=0.0),
)


class Exposure(NamedTuple):
    """A book, with what its numbers stand for."""

    book: Book
    leaves: Leaves
    covers: Covers
    cover: np.ndarray
    """Of each strand of the book's policies."""
    locations: pl.DataFrame
    """The keys and tags of each location, in the order of their first rows."""
    policies: pl.DataFrame
    """Those of each policy layer, with its first `row` in `accounts`."""
    perils: Sequence[int]
    """Each of the leaves' perils, as `perils.parse` gives it."""
    currency: str | None
    sites: Fields
    accounts: Fields
    warnings: Sequence[str]


def read_accounts(
    location_table: Any,
    account_table: Any,
    *,
    peril_codes: Sequence[str] = (),
    decimal: str | None = None,
    chosen: Mapping[str, str] | None = None,
) -> Exposure:
    """The book before reinsurance. Each table is a path, several paths or a frame.

    Each coverage has a leaf for each of `peril_codes`. With none, it has one, for every flood.
    `chosen` has the user's headers for OED's fields.
    """
    required = ("AccNumber", "LocNumber", " ".join(VALUES))
    layout = Layout("location", _LOCATION_COLUMNS, required, chosen or {})
    sites = Fields(location_table, layout, decimal)
    layout = Layout("account", _ACCOUNT_COLUMNS, ("AccNumber", "PolNumber"), chosen or {})
    accounts = Fields(account_table, layout, decimal)
    _refuse_unapplied(sites, accounts)
    modelled = [perils.named(code) for code in peril_codes] or [_floods_covered(sites)]
    _warn_of_policy_perils(accounts, modelled)

    location, locations = _locations(sites)
    policy, policies = _policies(accounts)
    _warn_of_bounds_across_layers(accounts, policy, policies)
    covers = _covers(sites, locations, policies)
    insures = _covered(sites, location, modelled)[covers.location]
    insures &= ~_repeated_policies(accounts, policy, policies)[covers.policy, None]
    covers = covers._replace(insures=insures)

    of_site = TermsReader(sites, location, "location", modelled)
    of_policy = TermsReader(accounts, policy, "policy layer", modelled)
    of_account = TermsReader(accounts, policies["account"].to_numpy()[policy], "account", modelled)
    schedule = Schedule(
        leaves=Leaves.of(_values(sites, location, locations), len(modelled)),
        covers=covers,
        site_terms=[
            *of_site.waiting_period(),
            *of_site.on_coverages("Loc"),
            *of_site.participation("LocParticipation"),
        ],
        conditions=read_conditions(of_site, of_policy, covers),
        policy_terms=[*of_policy.on_coverages("Pol"), *of_policy.layer()],
        account_terms=[
            *of_account.on_coverages("Acc"),
            *of_account.participation("AccParticipation"),
        ],
    )
    book, cover = build_book(schedule)
    currency = _currency(sites, accounts, locations, policies, covers)
    return Exposure(
        book=book,
        leaves=schedule.leaves,
        covers=covers,
        cover=cover,
        locations=locations,
        policies=policies,
        perils=modelled,
        currency=currency,
        sites=sites,
        accounts=accounts,
        warnings=[*sites.warnings, *accounts.warnings],
    )


def _refuse_unapplied(sites: Fields, accounts: Fields) -> None:
    is_stepped = accounts.numbers("StepTriggerType") > 0
    remedy = "Step policies are not applied. Remove those accounts and their locations."
    accounts.refuse("StepTriggerType", is_stepped, "marks a step policy", remedy)
    remedy = "For losses before any terms, add --ground-up."
    problem = "holds a term that jaxflood does not apply,"
    for name, harmless in _UNAPPLIED.items():
        accounts.refuse(name, ~np.isin(accounts.numbers(name), harmless), problem, remedy)
    is_depreciated = ~np.isin(sites.numbers("PayoutBasis"), (0, REPLACEMENT_COST))
    sites.refuse("PayoutBasis", is_depreciated, problem, remedy)


def _floods_covered(sites: Fields) -> int:
    """With no peril named, the loss is from the kinds of flood that any location covers."""
    listed = int(np.bitwise_or.reduce(sites.peril_bits("LocPerilsCovered")))
    return listed & perils.FLOODS or perils.FLOODS


def _locations(sites: Fields) -> tuple[np.ndarray, pl.DataFrame]:
    """Each row's location, and the locations."""
    keys = pl.DataFrame([sites.text("PortNumber"), sites.ids("AccNumber"), sites.ids("LocNumber")])
    location, first_row = numbered(keys)
    locations = keys.with_columns(sites.text(name) for name in LOCATION_TAGS)[first_row]
    return location, locations.with_columns(row=first_row)


def _policies(accounts: Fields) -> tuple[np.ndarray, pl.DataFrame]:
    """Each row's policy layer, and the policy layers."""
    layer = pl.Series("LayerNumber", accounts.numbers("LayerNumber").astype(int))
    names = [accounts.text("PortNumber"), accounts.ids("AccNumber"), accounts.ids("PolNumber")]
    keys = pl.DataFrame([*names, layer])
    policy, first_row = numbered(keys)
    policies = keys.with_columns(accounts.text(name) for name in POLICY_TAGS)[first_row]
    account, _ = numbered(policies.select(ACCOUNT_KEY))
    return policy, policies.with_columns(row=first_row, account=account)


def _covers(sites: Fields, locations: pl.DataFrame, policies: pl.DataFrame) -> Covers:
    """They insure no peril yet."""
    left = locations.select(*ACCOUNT_KEY, "row").with_row_index("location")
    right = policies.select(*ACCOUNT_KEY, "account").with_row_index("policy")
    pairs = left.join(right, ACCOUNT_KEY, "left", maintain_order="left_right")
    sites.refuse_rows(
        "AccNumber",
        pairs.filter(pl.col("policy").is_null())["row"].to_numpy(),
        "names an account that the account table lacks",
        "Add the account, or correct its PortNumber or AccNumber. Ids are labels, so 007 is not 7.",
    )
    return Covers(
        location=pairs["location"].cast(pl.Int32).to_numpy(),
        policy=pairs["policy"].cast(pl.Int32).to_numpy(),
        account=pairs["account"].cast(pl.Int32).to_numpy(),
        insures=np.zeros((pairs.height, 0), bool),
    )


def _covered(sites: Fields, location: np.ndarray, modelled: Sequence[int]) -> np.ndarray:
    """Whether any row of each location lists each peril."""
    listed = sites.perils("LocPerilsCovered", modelled, needed=np.ones(sites.count, bool))
    covered = np.zeros((location.max() + 1, len(modelled)), bool)
    row, peril = np.nonzero(listed)
    covered[location[row], peril] = True
    is_uninsured = covered.sum(axis=1)[location] == 0
    sites.warn("LocPerilsCovered", is_uninsured, "lacks the peril", "They are paid nothing.")
    return covered


def _warn_of_policy_perils(accounts: Fields, modelled: Sequence[int]) -> None:
    needed = np.bitwise_or.reduce(modelled)
    falls_short = accounts.peril_bits("PolPerilsCovered") & needed != needed
    effect = (
        "As in Oasis it is not applied, and those policies pay. If they should not, remove them."
    )
    accounts.warn("PolPerilsCovered", falls_short, "lacks the peril", effect)


def _warn_of_bounds_across_layers(
    accounts: Fields, policy: np.ndarray, policies: pl.DataFrame
) -> None:
    is_layered = policies["account"].is_duplicated().to_numpy()[policy]
    effect = "As in Oasis, each earlier deductible counts towards it once for every layer."
    for level in LEVELS:
        for name in (f"AccMinDed{level}", f"AccMaxDed{level}"):
            if name in accounts:
                is_filled = accounts.numbers(name) > 0
                accounts.warn(name, is_filled & is_layered, "spans several layers", effect)


def _repeated_policies(accounts: Fields, policy: np.ndarray, policies: pl.DataFrame) -> np.ndarray:
    """In an account whose policies are all alike and have no layer, those after the first."""
    names = [name for name in accounts.tables[0].header_of if name.startswith(("Pol", "Cond"))]
    names = [name for name in names if name not in ("PolNumber", "PolInceptionDate")]
    is_layer = (accounts.numbers("LayerAttachment") > 0) | (accounts.numbers("LayerLimit") > 0)
    is_layer |= ~np.isin(accounts.numbers("LayerParticipation"), (0, 1))
    account = policies["account"].to_numpy()
    is_doubtful = (np.bincount(account) > 1)[account] & ~np.isin(account, account[policy[is_layer]])
    if not is_doubtful.any():
        return is_doubtful

    terms, _ = numbered(pl.DataFrame([pl.Series(account[policy]), *map(accounts.text, names)]))
    rows = pl.DataFrame({"policy": policy, "terms": terms})
    by_policy = rows.group_by("policy").agg(pl.col("terms").unique().sort()).sort("policy")
    all_alike = pl.col("terms").n_unique().over("account") == 1
    is_later = ~pl.col("account").is_first_distinct()
    repeats = by_policy.with_columns(account=account).select(all_alike & is_later)
    is_repeated = is_doubtful & repeats.to_series().to_numpy()
    effect = "Such policies count once, as in Oasis. To add them up, give each a LayerLimit."
    accounts.warn("PolNumber", is_repeated[policy], "repeats a policy that has no layer", effect)
    return is_repeated


def _values(sites: Fields, location: np.ndarray, locations: pl.DataFrame) -> np.ndarray:
    """By location and coverage."""
    first_row = locations["row"].to_numpy()
    columns = []
    for name in VALUES:
        values = sites.numbers(name)
        differs = values != values[first_row][location]
        effect = (
            "Only the first row's value counts. To add the values, give the rows different ids."
        )
        sites.warn(name, differs, "differs from the location's first row", effect)
        columns.append(values[first_row])
    return np.stack(columns, axis=1)


def _currency(
    sites: Fields, accounts: Fields, locations: pl.DataFrame, policies: pl.DataFrame, covers: Covers
) -> str | None:
    """The one currency, if there is one. A location must share that of its account."""
    of_row = sites.code("LocCurrency")
    of_location = of_row.gather(locations["row"]).gather(covers.location)
    of_policy = accounts.code("AccCurrency").gather(policies["row"]).gather(covers.policy)
    differs = (of_location != of_policy) & (of_location != "") & (of_policy != "")
    sites.refuse_rows(
        "LocCurrency",
        locations["row"].to_numpy()[covers.location[differs.to_numpy()]],
        "differs from the account's AccCurrency",
        "Convert every amount to one currency.",
    )
    stated = [code for code in of_row.unique(maintain_order=True) if code]
    if len(stated) > 1:
        is_other = ~of_row.is_in(["", stated[0]])
        sites.warn("LocCurrency", is_other, f"is not {stated[0]}", "No amount is converted.")
    return stated[0] if len(stated) == 1 else None
