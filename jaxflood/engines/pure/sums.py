"""From terms to the laws that enclose their sums, on the device and in the terms' own dtype."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxflood.engines.sampling.kernels import Plan
from jaxflood.laws.base import FAR, ByLoss, Envelope
from jaxflood.laws.sharp import Sharp
from jaxflood.losses.terms import Terms
from jaxflood.numerics.certificate import Certificate, Parts, certify
from jaxflood.numerics.totals import group_totals, power_of_two_above
from jaxflood.numerics.tracing import unfolded
from jaxflood.summary.layout import PaddedLosses
from jaxflood.summary.moments import RULES, Moments, contributions

MEAN_ROUNDINGS = 4  # by which each side's mean moves outwards
LEAST_UNIT = 2.0**-60  # its square must fit float32

ByTerm = Int[Array, " terms"]


class Sums(NamedTuple):
    """Some sums of terms. Each has a unit of its own, so that fourth powers fit float32."""

    losses: PaddedLosses
    unit: ByLoss
    """In money."""

    @classmethod
    def of(cls, terms: Terms, loss: ByTerm, losses: int, bound: str) -> "Sums":
        """`loss` is the position of each term's sum, among `losses`."""
        loss = unfolded(loss)
        unit = _units(terms, loss, losses)
        rows = contributions(terms.scaled(1 / unit[loss]))
        moments = _merged(rows, loss, losses)
        # A sum that cannot vary is held to its support, so any variance that divides will do.
        moments = moments._replace(variance=jnp.where(moments.variance > 0, moments.variance, 1))
        certificate = _certificate(rows, loss, moments) if bound == "sharp" else None
        return cls(PaddedLosses(moments, year=None, certificate=certificate), unit)


class PurePlan(Plan):
    """The engines' plan, for sums that may be in float32, and that `grad` may pass through."""

    def laws(self, losses: PaddedLosses) -> list[Any]:
        return [self._adapted(law) for law in super().laws(losses)]

    def _adapted(self, law: Envelope) -> Envelope:
        # A mean may be thousands of standard deviations, so its last digits matter.
        rounding = MEAN_ROUNDINGS * jnp.finfo(law.mean.dtype).eps * jnp.abs(law.mean)
        law = replace(law, mean=law.mean + law.sign * rounding)
        return replace(law, normal_dtype=self.precision) if isinstance(law, Sharp) else law


def _units(terms: Terms, loss: ByTerm, losses: int) -> ByLoss:
    """For each sum, a power of 2 near the largest standard deviation of its rows."""
    terms = jax.lax.stop_gradient(terms)
    row_size = jnp.maximum(jnp.sqrt(terms.count * terms.variance), jnp.abs(terms.high) / FAR)
    largest = jnp.zeros(losses, row_size.dtype).at[loss].max(row_size)
    return power_of_two_above(jnp.where(largest > 0, jnp.maximum(largest, LEAST_UNIT), 1))


def _merged(rows: Moments, loss: ByTerm, losses: int) -> Moments:
    fields = rows._asdict()
    added = [name for name, rule in RULES.items() if rule.merge == "add"]
    totals = group_totals(jnp.stack([fields[name] for name in added], axis=-1), loss, losses)
    merged = dict(zip(added, totals.T, strict=True))
    for name, rule in RULES.items():
        if rule.merge == "max":
            merged[name] = jnp.zeros(losses, totals.dtype).at[loss].max(fields[name])
    return Moments(**merged)


def _certificate(rows: Moments, loss: ByTerm, sums: Moments) -> Certificate:
    """Each row is a part of its own, which is the finest partition and so the tightest."""
    V = sums.variance
    # The fourth cumulant is sum (m4 - 3 v^2).
    quartic = rows.fourth + 6 * rows.squares
    parts = Parts(loss, variance=rows.variance / V[loss], quartic=quartic / V[loss] / V[loss])
    return certify(parts, squares=sums.squares / V / V, peak=sums.peak / V)
