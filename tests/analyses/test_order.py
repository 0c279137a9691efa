"""Treaties that depend on the order or the dates of events, or under which the net loss falls."""

from itertools import permutations

import jax
import numpy as np
import polars as pl
import pytest

import jaxflood as jf
from jaxflood.financial.conditions import Conditions, Franchise
from jaxflood.financial.sequence import settle_in_order
from jaxflood.financial.sequencing import Sequencing
from jaxflood.financial.timeline import Order, Ties, Timeline
from jaxflood.financial.treaties import Programme
from jaxflood.financial.tree import Grouping
from tests import simulator
from tests.simulator import PERIODS, YEARS, assert_levels, assert_near
from tests.treaty_years import pay, reins_info

M = 1e6
QS = {"ReinsType": "QS"}


def layer(attachment, limit, priority=1, **terms):
    return {
        "OccAttachment": attachment * M,
        "OccLimit": limit * M,
        "InuringPriority": priority,
    } | terms


def season(first, last):
    return {"UseReinsDates": "Y", "ReinsInceptionDate": first, "ReinsExpiryDate": last}


INURING = [
    layer(0.3, 0.4, Reinstatement=0, PlacedPercent=0.9),
    layer(0.7, 0.5, AggAttachment=0.2 * M),
    layer(0.4, 0.3, 2, Reinstatement=1, CededPercent=0.8),
    {"ReinsType": "AXL", "InuringPriority": 3, "AggAttachment": M, "AggLimit": 0.3 * M},
]
FALLING = [
    QS | {"PlacedPercent": 0.3},
    layer(0.2, 0.9, Reinstatement=0),
    layer(0.1, 0.2, 2, OccFranchiseDed=0.15 * M, OccReverseFranchise=0.5 * M),
]
SEASONAL = [
    layer(0.3, 0.4, Reinstatement=0) | season("2025-03-01", "2025-08-31"),
    layer(0.3, 0.6) | season("2025-09-01", "2026-02-28"),
    QS | {"InuringPriority": 2, "PlacedPercent": 0.25} | season("2025-01-01", "2025-12-31"),
]


def dated_losses(years=40, events=11):
    """The losses and their dates, both by year and in order, and their rows in another order."""
    rng = np.random.default_rng(3)
    losses = M * rng.lognormal(-1.5, 1, (years, events)) * (rng.random((years, events)) < 0.7)
    days = np.sort([rng.permutation(365)[:events] for _ in range(years)])
    table = pl.DataFrame(
        {
            "year": np.arange(1, years + 1).repeat(events),
            "event_id": rng.permutation(years * events),
            "date": np.datetime64("2023-01-01") + days.ravel(),
            "loss": losses.ravel(),
        }
    )
    month_day = table["date"].dt.strftime("%m%d").cast(int).to_numpy().reshape(days.shape)
    return (
        losses,
        month_day,
        table.filter(pl.col("loss") > 0).sample(fraction=1, shuffle=True, seed=1),
    )


def ranked(by_event, curve):
    return by_event.sum(axis=-1) if curve == "aep" else by_event.max(axis=-1)


def ends(row, name):
    return row[name], row[f"{name}_lower"], row[f"{name}_upper"]


@pytest.mark.parametrize(
    ("rows", "perspective"), [(INURING, "net"), (FALLING, "ceded"), (SEASONAL, "net")]
)
def test_fixed_dated_losses_are_exact(rows, perspective):
    losses, month_day, table = dated_losses()
    net, paid = pay(rows, losses, month_day)
    by_event = net if perspective == "net" else losses - net
    result = jf.return_levels(
        jf.load(table, years=40),
        reinsurance=reins_info(rows),
        perspective=perspective,
        curve="both",
        return_periods=[2, 5, 20, 40],
    )
    for curve, levels in result.curves.items():
        expected = np.sort(ranked(by_event, curve))[[-20, -8, -2, -1]]
        for name in ("estimate", "mean_lower", "mean_upper"):
            assert [row[name] for row in levels] == pytest.approx(expected, rel=1e-9)
    assert result.aal == pytest.approx(by_event.sum() / 40, rel=1e-9)
    recoveries = [row["recovery"] for row in result.layers]
    assert recoveries == pytest.approx(paid.sum(axis=(1, 2)) / 40, rel=1e-9)
    assert (result.guarantee, result.aal_exact) == ("proved", True)
    assert not any("drawn at random" in warning for warning in result.warnings)
    assert any("overlap" in warning for warning in result.warnings) == (rows is FALLING)


ONE_LIMIT = [layer(0.3, 0.4, Reinstatement=0)]


def largest_net(table, rows=ONE_LIMIT, **options):
    options = {"curve": "oep", "return_periods": [1], "reinsurance": reins_info(rows)} | options
    return jf.return_levels(jf.load(table, years=1), **options)


def one_year(losses, **columns):
    events = {"year": 1, "event_id": range(len(losses)), "loss": M * np.array(losses)}
    return pl.DataFrame(events | columns)


@pytest.mark.parametrize("day", [None, [5, 5, 9], [5, None, 9]])
def test_fixed_losses_in_an_open_order_are_not_exact(day):
    losses = [0.9, 0.5, 0.6]
    orders = [o for o in permutations(losses) if day != [5, 5, 9] or o[-1] == 0.6]
    largest = pay(ONE_LIMIT, M * np.array(orders))[0].max(axis=1)
    result = largest_net(one_year(losses, **({"day": day} if day else {})))
    (row,) = result.levels
    assert abs(row["estimate"] - largest.mean()) < 4 * largest.std() / np.sqrt(1000)
    assert (row["interval_lower"], row["interval_upper"]) == (largest.min(), largest.max())
    assert row["sampling_error"] > 0
    assert result.guarantee == "simulated"
    assert sum("drawn at random" in warning for warning in result.warnings) == 1


def test_an_order_that_bears_on_nothing_leaves_the_result_exact():
    for result in (
        largest_net(one_year([0.9, 0.1, 0.2])),
        largest_net(one_year([0.9, 0.5, 0.6]), curve="aep"),
    ):
        assert result.guarantee == "proved"
        assert not any("drawn at random" in warning for warning in result.warnings)
    assert largest_net(one_year([0.9, 0.5, 0.6]), curve="both").guarantee == "simulated"


def test_a_saved_and_merged_summary_keeps_its_dates(tmp_path):
    losses, _, table = dated_losses()
    for name, part in {"a": table[::2], "b": table[1::2]}.items():
        jf.summarise(jf.load(part, years=40)).save(tmp_path / f"{name}.parquet")
    result = jf.return_levels(
        jf.load(tmp_path), reinsurance=reins_info(INURING), return_periods=[5]
    )
    assert result.aal == pytest.approx(pay(INURING, losses)[0].sum() / 40, rel=1e-9)


@pytest.mark.parametrize(
    ("rows", "rho", "options", "is_dated"),
    [
        (INURING, 0.0, {"curve": "oep"}, False),
        (INURING, 0.3, {"curve": "oep"}, True),
        (FALLING, 0.0, {"curve": "aep"}, False),
        (INURING, 0.3, {"curve": "oep", "perspective": "ceded", "method": "standard"}, False),
    ],
)
def test_uncertain_losses_match_the_simulator(rows, rho, options, is_dated):
    hazard, portfolio = simulator.frames()
    events = simulator.events(rho)
    if is_dated:
        hazard = hazard.with_columns(day=300 - 100 * (pl.col("event_id") % 3))
        events = events[..., ::-1]
    else:
        events = np.random.default_rng(5).permuted(events, axis=2)
    net, paid = pay(rows, events)
    by_event = events - net if options.get("perspective") == "ceded" else net
    model = jf.load(hazard, portfolio, years=YEARS, correlation=rho)
    result = jf.return_levels(
        model if "method" in options else jf.summarise(model),
        **{"reinsurance": reins_info(rows), "return_periods": PERIODS, "tvar": True} | options,
    )
    assert_levels(result.levels, ranked(by_event, options["curve"]))
    assert_near(by_event.sum(axis=2).mean(axis=1), *ends(result.to_dict(), "aal"))
    for row, recovered in zip(result.layers, paid.sum(axis=3), strict=True):
        assert_near(recovered.mean(axis=1), *ends(row, "recovery"))
    assert any("drawn at random" in warning for warning in result.warnings) != is_dated


@pytest.mark.parametrize(
    ("rows", "curve"), [(INURING, "both"), (FALLING, "aep"), (ONE_LIMIT, "both")]
)
def test_rates_match_simulated_years(rows, curve):
    rng = np.random.default_rng(9)
    sizes = M * rng.lognormal(-1, 0.8, 200)
    table = pl.DataFrame({"event_id": range(200), "rate": 0.01, "loss": sizes})
    happens = np.arange(14) < rng.poisson(2, (100_000, 1))
    net, paid = pay(rows, rng.choice(sizes, happens.shape) * happens)
    result = jf.return_levels(
        jf.load(table, years=100_000),
        reinsurance=reins_info(rows),
        curve=curve,
        return_periods=[20],
    )
    error = 4 * np.sqrt(2 * 0.05 * 0.95 / 100_000)
    for name, (row,) in (result.curves or {curve: result.levels}).items():
        least, most = np.quantile(ranked(net, name), [0.95 - error, 0.95 + error])
        assert least * (1 - 1e-9) <= row["estimate"] <= most * (1 + 1e-9)
    for row, recovered in zip(result.layers, paid.sum(axis=2), strict=True):
        assert_near(recovered, *ends(row, "recovery"), replicates=100_000)
    assert result.guarantee == "simulated"
    assert any("random order" in warning for warning in result.warnings)


def test_the_pure_estimate_takes_days_or_draws_the_order():
    losses = M * np.array([0.9, 0.5, 0.6])
    terms = jf.beta_terms(1.0, losses, 1, 1.0, 0.0)
    rows = [*ONE_LIMIT, layer(0.6, 0.2, 2)]

    def level(limit, **options):
        treaties = [
            jf.Treaty(0.3 * M, 0.4 * M, agg_limit=limit),
            jf.Treaty(0.6 * M, 0.2 * M, priority=2),
        ]
        arguments = {"years": 1, "return_period": 1, "event": [0, 1, 2], "key": jax.random.key(0)}
        return jf.estimate_level(terms, [0, 0, 0], treaties=treaties, **arguments, **options)

    value, slope = jax.jit(jax.value_and_grad(lambda limit: level(limit, day=[3, 1, 2])))(0.35 * M)
    rows[0] = rows[0] | {"AggLimit": 0.35 * M}
    assert value == pytest.approx(pay(rows, losses[[1, 2, 0]])[0].sum(), rel=1e-6)
    assert slope == pytest.approx(-1)
    largest = pay(rows, np.array(list(permutations(losses))))[0].max(axis=1)
    error = 4 * largest.std() / np.sqrt(1000)
    assert level(0.35 * M, curve="oep") == pytest.approx(largest.mean(), abs=error)


def random_programme(rng):
    treaties, conditions = [], []
    for _ in range(rng.integers(1, 5)):
        amounts = np.where(
            rng.random(4) < 0.6, rng.uniform(0, [2, 2, 3, 4]), [0, np.inf, 0, np.inf]
        )
        shares = rng.choice([0.4, 1.0], 2)
        treaties.append(jf.Treaty(*amounts, *shares, priority=int(rng.integers(3))))
        franchise = Franchise(rng.uniform(0, 2), rng.choice([2.5, np.inf]))
        conditions.append(Conditions(franchise if rng.random() < 0.2 else None))
    return Programme.of(treaties, conditions)


def test_the_ends_hold_every_loss_between_them_in_every_order():
    rng = np.random.default_rng(0)
    years = Grouping(np.arange(5).repeat(4), 5)
    in_place = np.arange(20)[:, None]
    ties = Ties(first=4 * years.node, last=4 * years.node + 3)
    for trial in range(200):
        programme = random_programme(rng)
        sequencing = Sequencing.always(programme)
        least = rng.uniform(0, 3, (20, 1))
        most = least + rng.exponential(0.4, (20, 1))
        losses = least + (most - least) * rng.beta(0.2, 0.2, (20, 100))
        order, known = Order(in_place), Order(in_place)
        if trial % 2:
            order = Order(np.argsort(years.node[:, None] + rng.random((20, 100)), axis=0))
            known = Order(in_place, ties)
        (truth,) = settle_in_order(programme, sequencing, [losses], Timeline(years, order, 2))
        lower, upper = settle_in_order(
            programme, sequencing, [least, most], Timeline(years, known, 2)
        )
        for low, figure, high in zip(*map(jax.tree.leaves, (lower, truth, upper)), strict=True):
            assert np.all(low <= figure + 1e-9)
            assert np.all(figure <= high + 1e-9)


SPRING = season("2025-03-01", "2025-05-31")


@pytest.mark.parametrize(
    ("terms", "columns", "message"),
    [
        (SPRING, {}, "the events have no dates"),
        (SPRING, {"day": [70, None]}, "1 have none, such as event 1 of year 1"),
        (SPRING, {"Month": [3, 4]}, "needs each event's day"),
        (SPRING | {"AttachmentBasis": "RA"}, {}, "'AttachmentBasis' is not LO"),
        (season("2025-03-01", "2025-02-01"), {}, "is before the start in 1 row"),
        (season("01/02/2025", "2025-06-01"), {}, "'ReinsInceptionDate' holds no date"),
        ({"UseReinsDates": "maybe"}, {}, "unknown rule"),
        ({"OccFranchiseDed": 5, "OccReverseFranchise": 4}, {}, "is not above OccFranchiseDed"),
    ],
)
def test_conditions_that_cannot_be_applied_are_refused(terms, columns, message):
    with pytest.raises(jf.InputError, match=message):
        largest_net(one_year([1.0, 2.0], **columns), [layer(0.3, 0.4) | terms])


def test_a_whole_year_of_cover_needs_no_dates_and_two_years_are_warned_of():
    rows = [layer(0.3, 0.4, Reinstatement=3) | season("2025-07-01", "2027-06-30")]
    result = largest_net(one_year([1.0]), rows)
    assert result.aal == pytest.approx(0.6 * M)
    assert "Every treaty applies in every year" in " ".join(result.warnings)
    assert "not at its inception" in " ".join(result.warnings)


def test_dates_of_cover_warn_of_events_that_all_have_one_date():
    result = largest_net(one_year(np.ones(10), day=1), [layer(0.3, 0.4) | SPRING])
    assert result.aal == 10 * M
    assert any("only be placeholders" in warning for warning in result.warnings)
