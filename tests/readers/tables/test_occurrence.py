"""Hazard tables that are stored by event."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import jaxflood as jf
from jaxflood.losses.beta.rows import BetaLosses

OCCURRENCE = pl.DataFrame({"event_id": [10, 20, 10, 10, 11, 99], "year": [1, 1, 2, 2, 5, 6]})
LINE = pl.DataFrame({"depth": [0, 4], "damage_mean": [0.0, 0.8], "damage_sd": [0.0, 0.2]})


@pytest.fixture(params=["beta", "depths"])
def models(request, hazard, portfolio, load, small_batches):
    """A model by event, and the same with every occurrence written out."""
    hazard, options = hazard.drop("year"), {}
    if request.param == "depths":
        hazard, options = hazard.rename({"alpha": "depth"}).drop("beta"), {"vulnerability": LINE}
    portfolio = portfolio.with_columns(pl.col("value") + 1000, deductible=50)
    written = OCCURRENCE.with_row_index().join(hazard, "event_id").with_columns(event_id="index")
    by_event = load(hazard, portfolio, occurrence=OCCURRENCE, **options)
    return by_event, load(written, portfolio, **options)


def test_each_occurrence_is_a_further_loss(models):
    found, expected = (jf.summarise(model) for model in models)
    assert_frame_equal(found.to_frame(), expected.to_frame(), rel_tol=1e-12)
    assert len(found.cells) == len(expected.cells) == 5
    (warning,) = found.warnings
    assert "1 row repeats the event and year" in warning


def test_the_methods_that_need_rows(models):
    asked = {"return_periods": [10], "curve": "oep"}
    found, expected = (
        jf.return_levels(model, method="standard", replicates=2000, **asked).levels[0]
        for model in models
    )
    error = (expected["interval_upper"] - expected["interval_lower"]) / 2 / 1000**0.5
    assert found["estimate"] == pytest.approx(expected["estimate"], abs=4 * error)
    found, expected = (jf.allocate(model, return_period=10).to_frame() for model in models)
    assert_frame_equal(found, expected, rel_tol=1e-8)


def test_refusals(hazard, portfolio, refusal):
    by_event = hazard.drop("year")
    assert "needs occurrence=" in refusal(by_event, portfolio)
    assert "has its own years" in refusal(hazard, portfolio, occurrence=OCCURRENCE)
    assert "no column for year" in refusal(by_event, portfolio, occurrence=OCCURRENCE.drop("year"))
    weighted = OCCURRENCE.with_columns(PeriodWeight=0.3)
    assert "is not 1 / 10" in refusal(by_event, portfolio, occurrence=weighted)


def test_rows_are_summarised_once(hazard, portfolio, load, monkeypatch):
    often = pl.DataFrame({"event_id": 10, "year": [1, 2, 3] * 50})
    model, sizes, recipe = (
        load(hazard.drop("year"), portfolio, occurrence=often),
        [],
        BetaLosses.recipe,
    )
    monkeypatch.setattr(BetaLosses, "recipe", lambda x: sizes.append(len(x.value)) or recipe(x))
    monkeypatch.setattr("jaxflood.model.occurrences._ROWS", 70)
    summary = jf.summarise(model)
    assert (sizes, summary.aal) == ([4], pytest.approx(150 * 0.07 * 0.25 * 250_000 / 10))
    assert "lacks 2 of the hazard table's events, such as '11'" in summary.warnings[-1]
    each = [batch.losses.terms() for batch in model.batches()]
    assert len(each) == 5
    assert summary.batch_claims == pytest.approx([(x.count * x.chance).sum() for x in each])
