"""Fixed losses whose figures hang on an order of events that no dates give: draw the orders."""

from collections.abc import Iterator
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxflood.engines.problem import Problem
from jaxflood.engines.sampling.margins import Margins
from jaxflood.engines.sampling.memory import even_size
from jaxflood.engines.sampling.replicates import Replicates, first_replicates
from jaxflood.engines.sampling.simulated import simulated_solution
from jaxflood.engines.solution import Solution
from jaxflood.financial.annual import Catalogues

AT_ONCE = 2**17  # events times orders
MOST_DRAWS = 2**25  # likewise. So long a table averages its own orders out
FEWEST_ORDERS = 8


def solve_shuffled(
    problem: Problem, losses: Float[np.ndarray, " losses"], year: Int[np.ndarray, " losses"]
) -> Solution:
    asked = problem.request.replicates
    orders = min(asked, max(MOST_DRAWS // len(losses), FEWEST_ORDERS))
    problem = replace(problem, request=replace(problem.request, replicates=orders))
    drawn = Replicates.of(problem, _catalogues(problem, losses, year), Margins())
    solution = simulated_solution(problem, drawn)
    warnings = []
    if orders < asked:
        warnings.append(f"The table is long, so only {orders:,} orders of its events are drawn.")
    return solution._replace(warnings=warnings, is_shuffled=True)


def _catalogues(problem: Problem, losses: np.ndarray, year: np.ndarray) -> Iterator[Catalogues]:
    orders = problem.request.replicates
    step = even_size(orders, AT_ONCE // len(losses))
    repeated = np.tile(losses, (step, 1))
    for first in range(0, orders, step):
        order = problem.order(range(first, first + step))
        catalogues = jax.device_get(problem.accounting.apply(repeated, year, order))
        yield first_replicates(catalogues, orders - first)
        problem.progress(min((first + step) / orders, 1))
