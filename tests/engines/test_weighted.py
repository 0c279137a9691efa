"""Years of unequal weight."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxflood as jf
from jaxflood.engines.ranking.weighted import WeightedRanks
from jaxflood.model.source import EventSet
from tests import simulator

PERIODS = np.array([1.5, 2, 3.3, 5])


def test_levels_interpolate_in_return_period():
    rng = np.random.default_rng(0)
    weights, losses = rng.dirichlet(np.full(30, 2.0)), rng.lognormal(0, 1, (20, 30))
    found = WeightedRanks(weights, 1 / PERIODS).measure(losses, tvar=True)
    for years, levels, tvars in zip(losses, found.level, found.tvar, strict=True):
        order = np.argsort(-years)
        total = np.cumsum(weights[order])
        assert_allclose(levels, np.interp(PERIODS, 1 / total[::-1], years[order][::-1]))
        area = np.cumsum((years * weights)[order])
        assert_allclose(tvars, PERIODS * np.interp(1 / PERIODS, [0, *total], [0, *area]))


def test_any_years_between_two_sides_have_levels_between_their_bounds():
    rng = np.random.default_rng(1)
    ranking = WeightedRanks(rng.dirichlet(np.ones(8)), 1 / PERIODS)
    lower = rng.lognormal(0, 1, (5000, 8)) * (rng.random((5000, 8)) < 0.7)
    gap = rng.exponential(1, lower.shape) * 10.0 ** rng.integers(-3, 1, (5000, 1))
    least, most = np.array(ranking.enclose(lower, lower + gap, tvar=True))
    for _ in range(5):
        found = np.array(ranking.measure(lower + gap * rng.random(gap.shape).round(1), tvar=True))
        assert np.all((least <= found + 1e-12) & (found <= most + 1e-12))


@pytest.mark.parametrize("method", ["auto", "standard"])
def test_a_model_with_weights_matches_ranking_by_hand(method):
    events, weights = simulator.events(), np.random.default_rng(2).dirichlet(np.full(100, 4.0))
    event_set = EventSet(100, weights={str(i): w for i, w in enumerate(weights)})
    model = replace(simulator.model(), event_set=event_set)
    result = jf.return_levels(model, method=method, return_periods=[2, 5, 20], tvar=True)
    levels = []
    for years in events.sum(axis=2):
        order = np.argsort(years)
        levels.append(
            np.interp([2, 5, 20], 1 / np.cumsum(weights[order][::-1])[::-1], years[order])
        )
    bracket = result.to_frame().select("estimate", "mean_lower", "mean_upper").to_numpy().T
    simulator.assert_near(np.array(levels), *bracket)
    assert result.aal == pytest.approx(simulator.summary().to_frame()["mean"].to_numpy() @ weights)
