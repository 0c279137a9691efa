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


def climbed(f, jumps=()):
    (stairs,) = staircase.refine(
        lambda points: [f(x) for x in points],
        [np.linspace(0, 64, 32)],
        np.array(jumps, float),
        TARGETS[None],
        [lambda *_: (1e-3, np.full(2, 1e-5))],
    )
    return stairs


@pytest.mark.parametrize("passes", [0, 1, staircase.MAX_PASSES])
@pytest.mark.parametrize("case", CASES)
def test_the_bounds_hold_however_early_the_work_stops(case, passes, monkeypatch):
    f, area, roots = CASES[case]
    monkeypatch.setattr(staircase, "MAX_PASSES", passes)
    stairs = climbed(f)
    below, above = stairs.roots(TARGETS)
    assert stairs.least <= area <= stairs.most
    assert np.all((below <= roots) & (roots <= above))
    if passes > 1:
        assert stairs.most - stairs.least <= 1e-3
        assert np.all(above - below <= 1e-5)


def test_a_listed_jump_is_exact():
    stairs = climbed(CASES["an unlisted jump"][0], [np.pi])
    assert [stairs.least, stairs.most] == pytest.approx([np.pi] * 2, rel=1e-14)
    assert np.all(np.array(stairs.roots(TARGETS)) == np.pi)
