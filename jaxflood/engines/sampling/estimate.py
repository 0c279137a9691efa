"""The estimate by drawing: the many from their gamma law, with the claims of any few added."""

from collections.abc import Iterator

from jaxflood.engines.problem import Problem
from jaxflood.engines.sampling import kernels
from jaxflood.engines.sampling.margins import Margins
from jaxflood.engines.sampling.memory import bytes_for_factors, bytes_for_years, in_batches
from jaxflood.engines.sampling.replicates import Replicates, first_replicates
from jaxflood.engines.sampling.strata import Strata, group_size
from jaxflood.financial.annual import Catalogues

BYTES_PER_DRAW = 64


def draw_estimate(problem: Problem) -> Replicates:
    """These share their factors, uniforms and claims with the draws of the direct method."""
    margins = Margins(group_size(problem.request.replicates))
    return Replicates.of(problem, _catalogues(problem), margins)


def _catalogues(problem: Problem) -> Iterator[Catalogues]:
    request = problem.request
    hardware = problem.hardware
    losses = problem.losses
    plan = kernels.Plan(kernels.by_strata, kernels.ESTIMATE, request.precision, hardware)
    strata = Strata.of(request.seed, request.replicates)
    inputs = hardware.put(kernels.Inputs(losses, problem.accounting, strata))
    bytes_per_draw = BYTES_PER_DRAW + bytes_for_years(problem)
    bytes_per_pool = bytes_per_draw * len(losses.moments.mean)
    if hardware.accelerator:
        bytes_per_pool += bytes_for_factors(losses)

    def work(numbers: kernels.PoolNumbers) -> kernels.DrawnYears:
        claims = problem.few_claims(numbers)
        order = problem.order(numbers)
        return kernels.draw(
            inputs, numbers, plan=plan, claims=claims, order=order, kept=problem.kept
        )

    for numbers, drawn in in_batches(
        work,
        pools=request.replicates,
        bytes_per_pool=bytes_per_pool,
        losses=losses,
        hardware=hardware,
    ):
        (catalogues,) = drawn.by_law
        yield first_replicates(catalogues, request.replicates - int(numbers[0]))
