"""Integrate over the ranked years' laws by adaptive quadrature, in one kernel on the devices."""

import threading
from collections.abc import Mapping
from functools import partial

import jax
import numpy as np
from jaxtyping import Int

from jaxflood.engines.analytic import order_statistics
from jaxflood.engines.analytic.exceedances import YearLaws, chunk_for
from jaxflood.engines.analytic.order_statistics import Integral, Integrand, Integrated
from jaxflood.engines.problem import Problem
from jaxflood.engines.solution import Range
from jaxflood.kernel_cache import cached
from jaxflood.laws.base import Law, envelope
from jaxflood.laws.estimate import Estimate
from jaxflood.numerics.arrays import Scalar
from jaxflood.numerics.hardware import Hardware
from jaxflood.summary.layout import PaddedLosses

# For each integrand, the values at which it passes a lower and an upper loss that are wanted.
Targets = Mapping[Integrand, Range]
NO_ROOTS = Range(0.0, 0.0)

INTEGRALS = 32  # are padded to a multiple of this, so that other periods compile nothing
# The two sides of a bound share a kernel. Taking turns to start it compiles it only once.
_BOUND_TURN = threading.Lock()
_ESTIMATE_TURN = threading.Lock()


@partial(jax.jit, static_argnames=("bound", "precision", "hardware"))
def kernel(
    common: tuple[PaddedLosses, Scalar, Scalar],
    integrals: Integral,
    *,
    bound: str | None,
    precision: str,
    hardware: Hardware,
) -> Integrated:
    """For one side of `bound`, or with no bound for the estimate."""

    def on_device(common: tuple[PaddedLosses, Scalar, Scalar], integrals: Integral) -> Integrated:
        losses, sign, tolerance = common
        law: Law
        if bound is None:
            law = Estimate.of(losses.moments, precision)
        else:
            law = envelope(losses.moments, bound, sign, precision, losses.certificate)
        laws = YearLaws.of(law, losses.year)
        return order_statistics.integrate(laws, integrals, tolerance, chunk_for(hardware))

    return hardware.share(on_device)(common, integrals)


def integrate(
    problem: Problem,
    losses: PaddedLosses,
    ranks: Int[np.ndarray, " ranks"],
    targets: Targets,
    sign: int | None,
) -> dict[Integrand, Integrated]:
    """Each integrand at each rank. `sign` is the side of the bound, or None for the estimate."""
    hardware = problem.hardware
    devices = len(hardware.devices)
    number = np.arange(len(targets) * len(ranks))
    per_device = -(-len(number) // (INTEGRALS * devices)) * INTEGRALS
    size = per_device * devices
    slots = number % devices * per_device + number // devices  # dealt like cards
    slots_of = dict(zip(targets, slots.reshape(len(targets), -1), strict=True))

    integrals = Integral(np.zeros(size, np.int32), np.zeros(size, np.int32), np.zeros((size, 2)))
    for integrand, slot in slots_of.items():
        integrals.integrand[slot] = integrand
        integrals.rank[slot] = ranks
        integrals.targets[slot, 0] = targets[integrand].lower
        integrals.targets[slot, 1] = targets[integrand].upper

    run = partial(
        cached(kernel),
        (losses, np.float64(sign or 0), np.float64(order_statistics.TOLERANCE)),
        bound=problem.request.bound if sign else None,
        precision=problem.request.precision,
        hardware=hardware,
    )
    step = size if hardware.accelerator else INTEGRALS * devices  # one shape serves any number
    with _BOUND_TURN if sign else _ESTIMATE_TURN:
        started = [
            run(Integral(*(field[start : start + step] for field in integrals)))
            for start in range(0, size, step)
        ]
    integrated = jax.tree.map(lambda *fields: np.concatenate(fields), *jax.device_get(started))
    return {
        integrand: Integrated(*(field[slot] for field in integrated))
        for integrand, slot in slots_of.items()
    }
