"""The fast draws of rows of one subrisk, against SciPy's Beta law."""

import numpy as np
from scipy import stats

from jaxflood.losses.beta.rows import BetaLosses
from jaxflood.losses.beta.singles import draw_singles

REPLICATES = 20_000


def test_each_row_floods_by_its_chance_and_loses_by_its_law():
    # The last shapes are too small and too large for Johnk's method.
    alpha = np.array([0.2, 0.1, 2.0, 3.0, 0.5, 0.1, 30.0])
    beta = np.array([2.3, 4.0, 2.0, 0.8, 0.5, 0.1, 50.0])
    chance = np.array([0.14, 1.0, 0.5, 0.9, 0.0, 0.6, 0.3])
    value = np.arange(1.0, 8)
    losses = BetaLosses(chance, value, np.ones(7), alpha / (alpha + beta), 1 / (alpha + beta + 1))
    drawn = np.zeros((7, REPLICATES))
    for row, replicate, amount in draw_singles(losses, np.random.default_rng(1), REPLICATES):
        np.add.at(drawn, (row, replicate), amount)

    for share in (0.1, 0.3, 0.5, 0.7, 0.9):
        passing = (drawn > (value * stats.beta.isf(share, alpha, beta))[:, None]).mean(axis=1)
        expected = chance * share
        error = np.sqrt(expected * (1 - expected) / REPLICATES)
        assert (abs(passing - expected) <= 4 * error).all()
