"""The synthetic portfolio follows the paper's statistics, and is written safely."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

from jaxflood.errors import InputError
from jaxflood.readers.synthetic import floods as synthetic
from jaxflood.readers.synthetic.floods import synthesise, write_synthetic

P, ALPHA, BETA, VALUE, SUBRISKS = map(pl.col, ["probability", "alpha", "beta", "value", "subrisks"])
MEAN = ALPHA / (ALPHA + BETA)
LOSS = (P * MEAN * VALUE).sum()


def yearly(hazard, portfolio):
    """The statistics of the paper's table of four years, by rising expected loss."""
    m1 = P * MEAN * VALUE / SUBRISKS
    m2 = m1 * (ALPHA + 1) / (ALPHA + BETA + 1) * VALUE / SUBRISKS
    m3 = m2 * (ALPHA + 2) / (ALPHA + BETA + 2) * VALUE / SUBRISKS
    variance = (SUBRISKS * (m2 - m1**2)).sum()
    return (
        hazard.join(portfolio, on="risk_id")
        .group_by("year")
        .agg(
            loss=LOSS,
            events=pl.col("event_id").n_unique(),
            exposed=SUBRISKS.sum(),
            probability=(P * SUBRISKS).sum() / SUBRISKS.sum(),
            skewness=(SUBRISKS * (m3 - 3 * m1 * m2 + 2 * m1**3)).sum() / variance**1.5,
        )
        .sort("loss")
    )


def four_years(column):
    """Typical values near the quartiles of expected loss, and the value at its maximum."""
    return [*(column[k - 10 : k + 10].median() for k in (250, 500, 750)), column[-1]]


@pytest.fixture(scope="module")
def standard():
    return synthesise()


def test_portfolio_follows_the_paper(standard):
    portfolio = standard[1]
    assert portfolio["risk_id"].n_unique() == len(portfolio) == 100_000
    assert portfolio["subrisks"].mean() == pytest.approx(18.18, abs=0.25)
    assert 1 <= portfolio["subrisks"].min() < portfolio["subrisks"].max() < 400
    each = portfolio["value"] / portfolio["subrisks"]
    assert_allclose([each.min(), each.median(), each.max()], [15_559, 70_000, 379_383], rtol=0.01)


def test_hazard_follows_the_paper(standard):
    hazard = standard[0]
    assert len(hazard) == pytest.approx(440_000, rel=0.02)
    assert hazard.select(MEAN.mean()).item() == pytest.approx(0.095, rel=0.01)
    assert hazard.select(MEAN.max()).item() < 0.95
    size = hazard["alpha"] + hazard["beta"]
    assert_allclose([size.min(), size.max()], [1, 4], atol=1e-3)
    assert hazard["event_id"].max() / 1000 == pytest.approx(10.6, abs=0.4)


def test_years_follow_the_paper(standard):
    years = yearly(*standard)
    levels = years["loss"].gather([250, 500, 750, -50, -5, -1]) / 1e6
    assert_allclose(levels, [0.739, 3.92, 13.7, 44.6, 122, 267], rtol=0.01)
    assert years["events"].is_between(2, 5).mean() > 0.9
    # The paper's are single years, which scatter about any smooth trend.
    assert_allclose(four_years(years["probability"]), [0.041, 0.127, 0.168, 0.199], rtol=0.25)
    assert_allclose(four_years(years["exposed"]), [3220, 2480, 8690, 64_860], rtol=0.6)


def test_a_tenth_of_the_risks_gives_a_tenth_of_the_rows_and_losses(standard):
    small = synthesise(10_000)
    assert len(small[0]) == pytest.approx(len(standard[0]) / 10, rel=0.01)
    assert_allclose(yearly(*small)["loss"], yearly(*standard)["loss"] / 10, rtol=0.01)


def test_skewness_is_the_papers_at_the_size_of_its_source_portfolio():
    skewness = four_years(yearly(*synthesise(10_000))["skewness"])
    assert_allclose(skewness, [1.20, 0.47, 0.18, 0.08], atol=0.13)


def test_events_are_local_and_regions_differ(standard):
    rows = standard[0].join(standard[1], on="risk_id")
    assert rows.group_by("event_id").agg(pl.col("region").n_unique())["region"].max() <= 2
    regions = rows.group_by("region").agg(loss=LOSS)["loss"]
    assert len(regions) == 5
    assert regions.max() > 1.5 * regions.min()


@pytest.mark.parametrize(
    ("risks", "years"), [(1, 1), (1, 5000), (2, 3), (7, 100), (500, 20_000), (100_000, 700)]
)
def test_any_size_is_valid(risks, years):
    hazard, portfolio = synthesise(risks, years, seed=3)
    assert len(portfolio) == risks
    assert hazard["year"].unique().sort().to_list() == list(range(1, years + 1))
    assert hazard["risk_id"].is_between(1, risks).all()
    assert not hazard.select("event_id", "risk_id").is_duplicated().any()
    assert hazard.n_unique(["year", "event_id"]) == hazard["event_id"].n_unique()
    assert np.isfinite(hazard.to_numpy()).all()
    assert hazard.select(((P > 0) & (P <= 1) & (ALPHA > 0) & (BETA > 0)).all()).item()


def test_the_seed_decides():
    first, again, other = (synthesise(300, 20, seed) for seed in (1, 1, 2))
    for table in 0, 1:
        assert first[table].equals(again[table])
        assert not first[table].equals(other[table])


@pytest.mark.parametrize("format", ["parquet", "csv"])
def test_files_hold_the_same_rows(tmp_path, monkeypatch, format):
    monkeypatch.setattr(synthetic, "_BATCH_ROWS", 500)
    folder = tmp_path / "new"
    paths = write_synthetic(folder, 2000, 100, 5, format)
    assert list(paths) == sorted(folder.glob("[!.]*"))
    assert [path.name for path in paths] == [f"hazard.{format}", f"portfolio.{format}"]
    for path, table in zip(paths, synthesise(2000, 100, 5), strict=True):
        assert_frame_equal(getattr(pl, f"read_{format}")(path), table, check_exact=True)


def test_a_failed_write_leaves_earlier_files_whole(tmp_path, monkeypatch):
    write_synthetic(tmp_path, 50, 10, 0, "csv")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    sink = pl.LazyFrame.sink_csv

    def fill_the_disk(table, path):
        sink(table, path)
        if path.stem == "portfolio":
            raise OSError("No space left on device")

    monkeypatch.setattr(pl.LazyFrame, "sink_csv", fill_the_disk)
    with pytest.raises(InputError, match="No space"):
        write_synthetic(tmp_path, 60, 10, 1, "csv")
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_only_synthetic_files_are_replaced(tmp_path):
    write_synthetic(tmp_path, 50, 10, 0, "csv")
    _, portfolio = write_synthetic(tmp_path, 60, 10, 1, "csv")
    assert len(pl.read_csv(portfolio)) == 60
    portfolio.write_text("risk_id,value\n1,5\n")
    with pytest.raises(InputError, match="may not be synthetic"):
        write_synthetic(tmp_path, 50, 10, 0, "csv")
    assert portfolio.read_text() == "risk_id,value\n1,5\n"


@pytest.mark.parametrize("option", [{"risks": 0}, {"years": 0}, {"seed": -1}])
def test_impossible_options_are_refused(option):
    with pytest.raises(InputError, match=f"{next(iter(option))} must be a whole number"):
        synthesise(**option)
