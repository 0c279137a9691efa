"""Draw every loss in batches of replicates, for callers that make no years of them."""

from collections.abc import Iterator

from jaxflood.engines.request import Request
from jaxflood.engines.sampling import kernels
from jaxflood.engines.sampling.memory import bytes_for_factors, in_batches
from jaxflood.engines.sampling.strata import Strata
from jaxflood.kernel_cache import cached
from jaxflood.numerics.hardware import Hardware
from jaxflood.summary.layout import PaddedLosses


def loss_batches(
    losses: PaddedLosses, request: Request, *, law: str, hardware: Hardware, bytes_per_draw: int
) -> Iterator[tuple[kernels.PoolNumbers, kernels.Draws]]:
    """`law` is as in `Plan`. The last batch's numbers may run past the request's replicates."""
    plan = kernels.Plan(kernels.by_strata, law, request.precision, hardware)
    on_device, strata = hardware.put((losses, Strata.of(request.seed, request.replicates)))

    def work(numbers: kernels.PoolNumbers) -> kernels.Draws:
        numbers = hardware.put(numbers, split=True)
        return cached(kernels.losses_kernel)(on_device, strata, numbers, plan=plan)

    size = bytes_per_draw * len(losses.moments.mean)
    if hardware.accelerator:
        size += bytes_for_factors(losses)
    return in_batches(
        work, pools=request.replicates, bytes_per_pool=size, losses=losses, hardware=hardware
    )
