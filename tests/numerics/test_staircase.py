import numpy as np
import pytest
from scipy import stats

from jaxflood.numerics import staircase

TARGETS = np.array([0.9, 0.2])
GAMMA = stats.gamma(3.0)
# Each function on [0, 64], its integral, and where it first falls to each target.
CASES = {
    "smooth": (GAMMA.sf, 3.0, GAMMA.isf(TARGETS)),
    "an unlisted jump": (lambda s: 1.0 * (s < np.pi), np.pi, [np.pi, np.pi]),
    "a narrow fall": (stats.norm(7.3, 1e-6).sf, 7.3, stats.norm(7.3, 1e-6).isf(TARGETS)),
    "a far shelf": (lambda s: np.where(s < 1, 1, 0.01 * (s < 41)), 1.4, [1, 1]),
}


def climbed(functions, jumps=(), rule=staircase.Staircases, tolerance=1e-3):
    count = len(functions)
    return staircase.refine(
        lambda nodes: np.choose(nodes.function, [f(nodes.s) for f in functions]),
        staircase.Nodes(np.arange(count).repeat(32), np.tile(np.linspace(0, 64, 32), count)),
        np.array(jumps, float),
        np.tile(TARGETS, (count, 1)),
        lambda *_: (np.full(count, tolerance), np.full((count, 2), 1e-5)),
        rule,
    )


@pytest.mark.parametrize("passes", [0, 1, staircase.MAX_PASSES])
def test_the_bounds_hold_however_early_the_work_stops(passes, monkeypatch):
    functions, areas, roots = zip(*CASES.values(), strict=True)
    monkeypatch.setattr(staircase, "MAX_PASSES", passes)
    stairs = climbed(functions)
    below, above = stairs.roots(np.tile(TARGETS, (len(CASES), 1)))
    assert np.all((stairs.least <= areas) & (areas <= stairs.most))
    assert np.all((below <= roots) & (roots <= above))
    if passes > 1:
        assert np.all(stairs.most - stairs.least <= 1e-3)
        assert np.all(above - below <= 1e-5)


@pytest.mark.parametrize("rule", [staircase.Staircases, staircase.Parabolas])
def test_a_listed_jump_is_exact(rule):
    stairs = climbed([CASES["an unlisted jump"][0]], [np.pi], rule)
    assert [*stairs.areas(-1), *stairs.areas(1)] == pytest.approx([np.pi] * 2, rel=1e-14)
    assert np.all(np.array(stairs.roots(TARGETS[None])) == np.pi)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6])
def test_parabolas_meet_their_tolerance_with_few_nodes(tolerance):
    functions, areas, _ = zip(*CASES.values(), strict=True)
    stairs = climbed(functions, rule=staircase.Parabolas, tolerance=tolerance)
    assert np.all(np.abs(stairs.areas(0) - areas) <= tolerance)
    assert np.all((stairs.areas(-1) <= areas) & (areas <= stairs.areas(1)))
    assert len(stairs.s) < len(climbed(functions, tolerance=tolerance).s) / 5


def test_a_target_that_is_met_at_once_or_never_has_its_root_at_an_end():
    stairs = climbed([lambda s: 0.5 + 0 * s, lambda s: 0 * s])
    for ends in stairs.roots(np.tile(TARGETS, (2, 1))):
        assert ends.tolist() == [[0, 64], [0, 0]]
