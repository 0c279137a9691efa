"""A study says how far its changes can be trusted, and what it could not do."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import jaxflood as jf
from jaxflood.analyses.sensitivity import paired_years

RATES = pl.DataFrame(
    {
        "event_id": [1, 2, 3, 4, 5, 6],
        "rate": [3.0, 0.5, 0.01, 0.002, 0.004, 20.0],
        "loss": [1000.0, 40000.0, 1000000.0, 100.0, 3000000.0, 777.0],
    }
)


def layer(attachment, limit, priority=1, reinstatements=1):
    return {
        "ReinsNumber": priority,
        "ReinsType": "CXL",
        "InuringPriority": priority,
        "PlacedPercent": 1,
        "OccAttachment": attachment,
        "OccLimit": limit,
        "Reinstatement": reinstatements,
    }


def test_a_bracketed_change_holds_the_truth_and_has_the_right_sign():
    # Event 4 comes in 1 year of 500 and costs 100, which leaves these levels all but unmoved.
    rates = [pl.DataFrame({"event_id": [4], "rate": [r]}) for r in (0.001, 0.003)]
    study = jf.sensitivity(
        jf.load(RATES),
        drop={"event_id": 4},
        reweight=rates,
        shifts=[1e-5],
        return_periods=[200, 500],
    )
    for base, shift, dropped, rarer, commoner in (study.levels[:5], study.levels[5:]):
        assert max(dropped["difference"], rarer["difference"]) <= 0
        assert min(shift["difference"], commoner["difference"]) >= 0
        assert abs(shift["difference"] - 1e-5 * base["estimate"]) <= shift["difference_error"]
        for row in dropped, rarer, commoner:
            assert (row["exact"], row["aal_exact"]) == (False, True)
            assert abs(row["difference"]) <= row["difference_error"] < 0.01 * base["estimate"]
            assert abs(row["change"]) <= row["change_error"] < 0.01


def test_a_change_between_two_points_is_exact():
    study = jf.sensitivity(jf.load(RATES), drop={"event_id": 3}, curve="oep", return_periods=[200])
    row = study.levels[1]
    assert (row["difference"], row["difference_error"], row["exact"]) == (-960_000, 0, True)


def test_a_bracketed_average_is_not_called_exact():
    stop_loss = pl.DataFrame([{**layer(0, 0, reinstatements=None), "AggAttachment": 50_000.5}])
    study = jf.sensitivity(
        jf.load(RATES.head(2)), drop={"event_id": 1}, reinsurance=stop_loss, return_periods=[20]
    )
    row = study.levels[1]
    counts = np.arange(40)
    small, large = stats.poisson.pmf(counts, 3), stats.poisson.pmf(counts, 0.5)
    before = small @ np.minimum(1e3 * counts[:, None] + 4e4 * counts, 50_000.5) @ large
    after = np.minimum(4e4 * counts, 50_000.5) @ large
    assert not row["aal_exact"]
    assert abs(row["aal_difference"] - (after - before)) <= row["aal_difference_error"] < 100


def test_drawn_years_are_paired_and_their_errors_are_honest(monkeypatch):
    monkeypatch.setattr(paired_years, "DRAWS", 40_000)
    # The loss is uniform on [0, 100]. The second layer needs the order of events.
    table = pl.DataFrame(
        {"event_id": [1], "rate": 2.0, "loss": 50.0, "loss_sd": 100 / 12**0.5, "max_loss": 100.0}
    )
    treaties = pl.DataFrame([layer(20, 50), layer(10, 30, priority=2, reinstatements=0)])
    rates = [table.select("event_id", rate=pl.lit(rate)) for rate in (1.9, 2.1)]

    def simulated(rate, mean):
        """The net 20-year level and average, by plain simulation in order of events."""
        rng = np.random.default_rng(0)
        counts = np.searchsorted(stats.poisson.cdf(range(30), rate), rng.random(300_000))
        net, first, second = np.zeros((3, len(counts)))
        grid = np.linspace(0, 1, 2001)
        quantiles = 100 * stats.beta.ppf(grid, mean / 50, 2 - mean / 50)
        for turn in range(11):
            loss = np.interp(rng.random(len(counts)), grid, quantiles) * (turn < counts)
            paid = np.minimum((loss - 20).clip(0, 50), 100 - first)
            paid_next = np.minimum((loss - paid - 10).clip(0, 30), 30 - second)
            first += paid
            second += paid_next
            net += loss - paid - paid_next
        return np.array([np.quantile(net, np.linspace(0.948, 0.952, 41)).mean(), net.mean()])

    base = simulated(2, 50)
    truth = np.array([simulated(2, 50.05), simulated(1.9, 50), simulated(2.1, 50)]) - base
    runs = [
        jf.sensitivity(
            jf.load(table),
            shifts=[0.001],
            reweight=rates,
            reinsurance=treaties,
            return_periods=[20],
            seed=seed,
        ).levels[1:]
        for seed in range(6)
    ]

    def figures(*names):
        return np.array([[[row[name] for name in names] for row in run] for run in runs])

    errors = figures("difference_error", "aal_difference_error")
    scores = (figures("difference", "aal_difference") - truth) / errors
    assert (errors[:, 0] < 0.1 * truth[0]).all()  # unpaired, they would be 10 times the change
    assert np.abs(scores).max() < 4
    assert 0.5 < np.sqrt(np.mean(scores**2)) < 1.5  # three errors of a deviation from 18 pairs


FIXED = pl.DataFrame({"year": [1, 2], "event_id": [1, 2], "loss": [100.0, 300.0]})


@pytest.mark.parametrize(
    ("columns", "change", "held_back"),
    [
        ({"max_loss": pl.col("loss"), "loss_sd": 0}, 0.1, None),
        ({"max_loss": 1000}, 0.1, None),
        ({"max_loss": 300}, 0.025, "75%"),
        ({"exposure": pl.col("loss")}, 0, "100%"),
    ],
)
def test_a_cap_that_holds_back_a_shift_is_told(columns, change, held_back):
    model = jf.load(FIXED.with_columns(**columns), years=2)
    study = jf.sensitivity(model, shifts=[0.1, -0.1], return_periods=[2])
    assert study.levels[1]["aal_change"] == pytest.approx(change)
    told = [text for text in study.warnings if "holds back" in text]
    assert len(told) == bool(held_back)
    assert all("shift +10%" in text and f"holds back {held_back} " in text for text in told)


def test_what_the_cap_holds_back_is_weighed_by_the_rates():
    table = FIXED.drop("year").with_columns(rate=pl.Series([0.9, 0.1]), max_loss=300)
    study = jf.sensitivity(jf.load(table), shifts=[0.1], return_periods=[20])
    assert study.levels[1]["aal_change"] == pytest.approx(0.075)
    assert any("holds back 25% " in text and "by 7.5% " in text for text in study.warnings)


@pytest.mark.parametrize("sd", [0, 10])
def test_all_the_weight_on_one_year_gives_the_average_and_names_the_file(sd, tmp_path):
    path = tmp_path / "wet.csv"
    pl.DataFrame({"year": range(1, 201), "weight": np.arange(200) == 1}).cast(int).write_csv(path)
    model = jf.load(FIXED.with_columns(loss_sd=sd, max_loss=1000), years=200)
    study = jf.sensitivity(model, reweight=path, return_periods=[200], replicates=64)
    assert (study.levels[1]["aal"], study.levels[1]["median"]) == (pytest.approx(300), None)
    assert any("scenario reweight wet" in text and "wet.csv" in text for text in study.warnings)
    assert "reweight wet" in str(study)
