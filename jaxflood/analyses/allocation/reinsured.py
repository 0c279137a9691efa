"""Allocate a net or ceded level under treaties on the whole portfolio, with no accounts.

Each event is drawn from the estimate's law. A draw is homogeneous in the sizes of its rows, so its
derivative in a row's size is that row's part of the draw. The row keeps the same share of its part
as the portfolio does of the event.
"""

from dataclasses import replace
from functools import partial

import jax
import numpy as np

from jaxflood.analyses.allocation.contributions import Contributions
from jaxflood.analyses.allocation.drawn import Sums, draw_losses, row_effects, sum_over_replicates
from jaxflood.analyses.allocation.weights import Weigher
from jaxflood.engines.problem import Problem
from jaxflood.engines.sampling import kernels
from jaxflood.engines.segments.recoveries import net_share
from jaxflood.model.model import Model


def reinsured_contributions(model: Model, problem: Problem) -> Contributions:
    problem = replace(problem, kept=replace(problem.kept, by_event=True))
    request = problem.request
    cells = len(problem.summary.cells)
    sums = Sums.of(problem)
    weigher = Weigher.of(problem)
    draw = jax.jit(partial(draw_losses, problem))

    def work(numbers: kernels.PoolNumbers) -> tuple[float, float, Sums]:
        drawn, backward = jax.vjp(partial(draw, numbers=numbers), sums)
        gross = np.asarray(drawn)[:, :cells].T.clip(0)
        share = net_share(problem, gross, range(numbers[0], numbers[-1] + 1))
        if request.perspective == "ceded":
            share = 1 - share
        weights = weigher.weights(gross * share) * (numbers < request.replicates)
        on_gross = np.pad((weights * share).T, [(0, 0), (0, drawn.shape[1] - cells)])
        (slopes,) = backward(on_gross)
        return np.sum(weights * share * gross), np.sum(weights * gross), slopes

    estimate, gross, slopes = sum_over_replicates(problem, work)
    effects = row_effects(model, problem, slopes, with_damage=False)
    return Contributions(float(estimate), effects.by_risk, effects.by_year, gross=float(gross))
