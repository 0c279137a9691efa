"""The loss model of Oasis sites. A site is the items that share a draw or a capped coverage."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from jaxflood.losses.base import Claims, LossModel
from jaxflood.losses.factors import Conditional, Factors
from jaxflood.losses.oasis.cases import Cases
from jaxflood.losses.oasis.curves import ROUNDING
from jaxflood.losses.oasis.hits import Links
from jaxflood.losses.terms import Terms
from jaxflood.numerics import ragged

WORK = 100_000  # draws at a time, so that they stay in cache


@dataclass(frozen=True)
class SiteLosses(LossModel):
    """Each row is one site in one event: its size times a case, which many rows share."""

    cases: Cases
    case: np.ndarray
    size: np.ndarray

    def terms(self) -> Terms:
        shares = Terms._make(field[self.case] for field in self.cases.terms)
        return shares.scaled(self.size)

    def conditional(self) -> Iterator[Conditional]:
        for axes, cases, terms in self.cases.conditional():
            position = np.full(len(self.cases.hit), -1)
            position[cases] = np.arange(len(cases))
            case = position[self.case]
            rows = np.flatnonzero(case >= 0)
            if rows.size:
                yield Conditional(axes, rows, case[rows], self.size[rows], terms)

    def nominal(self) -> np.ndarray | None:
        nominal = self.cases.nominal()
        if np.allclose(nominal, self.cases.terms.mean, rtol=ROUNDING, atol=0):
            return None
        return nominal[self.case] * self.size

    def shifted(self, shift: float, *, balanced: bool = False) -> "SiteLosses":
        """Every loss times `1 + shift`, after any cap. So `balanced` changes nothing."""
        return replace(self, size=self.size * (1 + shift))

    def draw(self, rng: np.random.Generator, replicates: int) -> Iterator[Claims]:
        return self.draw_given(rng, replicates, factors={}, cell=np.arange(len(self.case)))

    def draw_given(
        self, rng: np.random.Generator, replicates: int, factors: Factors, cell: np.ndarray
    ) -> Iterator[Claims]:
        """As Oasis does: an intensity and a damage for each member, and then the rule."""
        for part, damage in self._damage_in_parts(rng, replicates, factors, cell):
            rows = np.arange(part.start, part.start + damage.shape[1])[:, None]
            loss = self.cases.loss(self.case[part], damage) * self.size[rows]
            yield Claims(rows, np.arange(replicates), loss)

    def simulate_members(
        self, rng: np.random.Generator, cell: np.ndarray, replicates: int, factors: Factors
    ) -> np.ndarray:
        losses = np.empty((self.cases.hits.first.shape[1], len(self.case), replicates))
        for part, damage in self._damage_in_parts(rng, replicates, factors, cell):
            by_member = self.cases.member_losses(self.case[part], damage)
            np.multiply(by_member, self.size[part, None], out=losses[:, part])
        return losses

    def _damage_in_parts(
        self, rng: np.random.Generator, replicates: int, factors: Factors, cell: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray]]:
        members = self.cases.hits.first.shape[1]
        step = max(1, WORK // max(1, replicates * members))
        for part in ragged.slices(len(self.case), step):
            case = self.case[part]
            z = {}
            for factor in self.cases.correlations:
                if factor in factors:
                    z[factor] = factors[factor][cell[part]]
                else:  # part of a portfolio is given only the factors that its own rows have
                    z[factor] = rng.standard_normal((len(case), replicates))
            yield part, self._draw_damage(rng, self.cases.hit[case], z, replicates)

    def _draw_damage(
        self, rng: np.random.Generator, hit: np.ndarray, z: dict[int, np.ndarray], replicates: int
    ) -> np.ndarray:
        """The damage by member, row and replicate, given the values `z` of the factors."""
        hits = self.cases.hits
        curves = self.cases.curves
        option = hits.first[hit].T[..., None]
        last_option = option + hits.number[hit].T[..., None] - 1
        if (last_option > option).any():
            hazard_uniform = _uniforms(rng, hits.hazard.take(hit), z, replicates)
            option = ragged.search(hits.options.upper, option, last_option, hazard_uniform)
        damage_uniform = _uniforms(rng, hits.damage.take(hit), z, replicates)
        piece = curves.piece(hits.options.curve[option], damage_uniform)
        return curves.damage(piece, damage_uniform)


def _uniforms(
    rng: np.random.Generator, links: Links, z: dict[int, np.ndarray], replicates: int
) -> np.ndarray:
    """Phi(sqrt(rho) Z + sqrt(1 - rho) e), for each member, row and replicate."""
    rows, members = links.leader.shape
    leads = links.leader == np.arange(members)
    leader_draw = np.cumsum(leads).reshape(rows, members) - 1
    draw = np.take_along_axis(leader_draw, links.leader, axis=1).T
    shape = (leads.sum(), replicates)
    if not links.rho.any():
        return rng.random(shape)[draw]
    latent = rng.standard_normal(shape)[draw] * np.sqrt(1 - links.rho.T)[..., None]
    for factor, values in z.items():
        member, row = np.nonzero(np.equal(links.factor.T, factor))
        latent[member, row] += np.sqrt(links.rho[row, member, None]) * values[row]
    return ndtr(latent)
