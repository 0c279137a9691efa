"""Oasis's deterministic suites, which give each location's insured and net loss."""

import jax
import numpy as np
import polars as pl
import pytest

from jaxflood.financial.book import settle
from jaxflood.readers.oasis.tables.financial import read_contracts
from jaxflood.readers.oed.accounts import read_accounts
from jaxflood.readers.oed.scope import read_treaties

SUITES = [
    "insurance_account",
    "insurance_and_step",
    "insurance_bi",
    "insurance_conditions",
    "insurance_policy_coverage",
    "issue_1816",
    "issue_1953_layerparticipation",
    "reinsurance1",
    "reinsurance3",
    "reinsurance4",
]
PERILS = ["WSS", "WTC"]  # PiWind's
ACCOUNT = ["PortNumber", "AccNumber"]
LOCATION = [*ACCOUNT, "LocNumber"]


def text_table(path):
    return pl.read_csv(path, infer_schema=False)


def without_step_policies(folder, path):
    accounts = text_table(folder / "account.csv")
    if "StepTriggerType" not in accounts:
        return text_table(path)
    stepped = accounts.filter(pl.col("StepTriggerType").cast(float) > 0)
    return text_table(path).join(stepped, ACCOUNT, "anti")


@pytest.mark.parametrize("suite", SUITES)
def test_each_location_matches_oasis(shared, suite):
    folder = shared / "oasis" / "validation" / suite
    locations = without_step_policies(folder, folder / "location.csv")
    accounts = without_step_policies(folder, folder / "account.csv")
    exposure = read_accounts(locations, accounts, peril_codes=["WTC"])
    book = exposure.book
    if (folder / "ri_info.csv").exists():
        book = read_treaties(exposure, folder / "ri_info.csv", folder / "ri_scope.csv").book
    factors = np.ones(1)
    if (folder / "loss_factors.csv").exists():
        factors = pl.read_csv(folder / "loss_factors.csv")["loss_factor"].to_numpy()
    payments = jax.jit(settle)(book, np.outer(book.value, factors))

    answers = folder / "expected" / "loc_summary.csv"
    if not answers.exists():
        answers = folder / "derived" / "by_location.csv"
    expected = without_step_policies(folder, answers)
    rows = expected.join(exposure.locations.with_row_index("location"), LOCATION)
    assert rows.height == expected.height
    factor = rows["loss_factor_idx"].cast(int).to_numpy() if len(factors) > 1 else 0

    location = exposure.covers.location[exposure.cover]
    for column, amounts in {"loss_il": payments.insured, "loss_ri": payments.net}.items():
        if column in rows:
            ours = np.zeros((exposure.locations.height, len(factors)))
            np.add.at(ours, location, np.asarray(amounts))
            theirs = np.zeros_like(ours)  # Oasis gives no row for a location that is paid nothing
            theirs[rows["location"].to_numpy(), factor] = rows[column].cast(float).to_numpy()
            wrong = ~np.isclose(ours, theirs, rtol=1e-4, atol=0.01).all(axis=1)  # it prints cents
            differing = exposure.locations.filter(wrong).select(LOCATION).rows()
            assert not differing, (ours[wrong], theirs[wrong])


@pytest.mark.parametrize("run", ["piwind-10-insured", "piwind-mixed"])
def test_the_files_that_oasis_made_pay_as_its_oed_tables_do(shared, run):
    folder = shared / "oasis" / run / "input"
    exposure = read_accounts(folder / "location.csv", folder / "account.csv", peril_codes=PERILS)
    book = read_treaties(exposure, folder / "ri_info.csv", folder / "ri_scope.csv").book
    leaves = exposure.locations[exposure.leaves.location].select(LOCATION)
    leaves = leaves.with_columns(
        coverage_type_id=pl.Series(exposure.leaves.coverage + 1).cast(str),
        peril_id=pl.Series(PERILS).gather(exposure.leaves.peril),
    )
    items = text_table(folder / "gul_summary_map.csv")
    items = items.join(leaves.with_row_index("leaf"), leaves.columns, maintain_order="left")
    leaf = items["leaf"].to_numpy()
    item_id = items["item_id"].cast(int).to_numpy()
    from_files = read_contracts(folder, item_id, book.value[leaf]).book
    assert len(leaf) == text_table(folder / "gul_summary_map.csv").height

    severity = np.array([0.01, 0.1, 0.5])
    losses = np.zeros((len(book.value), 3))
    losses[leaf] = np.random.default_rng(0).random((len(leaf), 3)) * severity
    losses *= book.value[:, None]

    @jax.jit
    def by_leaf(book, losses):
        payments = settle(book, losses)
        return book.by_leaf(payments.insured), book.by_leaf(payments.net)

    expected = np.array(by_leaf(book, losses))[:, leaf]
    np.testing.assert_allclose(by_leaf(from_files, losses[leaf]), expected, rtol=1e-4, atol=0.01)
