"""The moments of cases. A case is a hit under one mix of values, and a mixture over scenarios."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from jaxflood.errors import InputError
from jaxflood.losses.factors import FIRST, LAST, MAX_FACTORS, Axis, axes_for
from jaxflood.losses.oasis import caps, moments
from jaxflood.losses.oasis.blocks import POWERS
from jaxflood.losses.oasis.cumulants import cumulants, to_raw_moments
from jaxflood.losses.oasis.curves import RELATIVE, Curves
from jaxflood.losses.oasis.grid import Grid, fine_grid
from jaxflood.losses.oasis.hits import Hits
from jaxflood.losses.oasis.laws import Coverage, make_laws
from jaxflood.losses.oasis.scenarios import Scenarios, chances, list_scenarios
from jaxflood.losses.terms import Terms
from jaxflood.numerics import ragged

WORK = 250_000  # laws times nodes, at a time


class _Excess(NamedTuple):
    """The losses of some cases, each as its `low` plus an excess Y."""

    raw: np.ndarray
    """E[Y^k; Y > 0] by k and case, and perhaps by node."""
    low: np.ndarray
    high: np.ndarray
    """With `low`, the ends of the loss. They broadcast against each of the moments."""

    def terms(self) -> Terms:
        shape = self.raw.shape[1:]
        low = np.broadcast_to(self.low, shape)
        high = np.broadcast_to(self.high, shape)
        raw = self.raw
        raw[:, high <= low] = 0
        excess = Terms.from_raw(np.ones(shape), raw[1:], raw[0].clip(0, 1))
        return excess._replace(mean=(low + excess.mean).clip(low, high), low=low, high=high)


@dataclass(frozen=True, eq=False)
class Cases:
    """The distinct losses of some sites in some events, as shares of a site's size."""

    curves: Curves
    rule: int
    coverages: list[np.ndarray]
    """The members of each coverage that the rule may change."""
    correlations: Mapping[int, float]
    """The greatest of each factor in the model, in order of factor."""
    hits: Hits
    mixes: np.ndarray
    """For each mix, member and unit of damage: the loss from one unit."""
    # For each case:
    hit: np.ndarray
    mix: np.ndarray

    @cached_property
    def terms(self) -> Terms:
        """The terms of each case, with the factors integrated out."""
        tied = self._uniforms_by_factor > 1  # a factor that ties nothing together needs no grid
        several_groups = self.hits.damage.leader.any()
        if not (self.coverages or tied.any() or several_groups):
            return self._one_group_terms()
        is_kinked = (self._splits_hazard_draw() & tied.any(axis=1))[self.hit]
        terms = Terms._make(np.empty((len(Terms._fields), len(self.hit))))
        for correlations, cases in self._by_factors(tied):
            for kinked in np.unique(is_kinked[cases]):
                grid = fine_grid(correlations, kinked=kinked)
                for batch in self._batches(cases[is_kinked[cases] == kinked], grid):
                    excess = self._excess_at_nodes(batch, grid)
                    excess = excess._replace(raw=excess.raw @ grid.weights())
                    for field, values in zip(terms, excess.terms(), strict=True):
                        field[batch] = values  # type: ignore[index]
        return terms

    def conditional(self) -> Iterator[tuple[tuple[Axis, ...], np.ndarray, Terms]]:
        """Axes, some cases, and their terms at each node. Every case comes once."""
        for correlations, cases in self._by_factors(self._uniforms_by_factor > 0):
            if not correlations:
                yield (), cases, Terms._make(field[cases, None] for field in self.terms)
                continue
            axes = axes_for(correlations)
            grid = Grid(
                factors=tuple(correlations),
                shape=tuple(axis.nodes for axis in axes),
                first=FIRST,
                last=LAST,
            )
            for batch in self._batches(cases, grid):
                raw, low, high = self._excess_at_nodes(batch, grid)
                yield axes, batch, _Excess(raw, low[:, None], high[:, None]).terms()

    def nominal(self) -> np.ndarray:
        """Oasis's sample -1: the rule, applied to each item's nominal mean."""
        options = self.hits.options
        first = self.hits.first
        means = self.curves.mixed_nominal(options.curve, options.probability, first.ravel())
        damage = means.reshape(first.shape)[self.hit].T
        return self.loss(np.arange(len(self.hit)), damage[..., None])[:, 0]

    def loss(self, case: np.ndarray, damage: np.ndarray) -> np.ndarray:
        """The loss by case and replicate, from the damage by member, case and replicate."""
        unit_loss = self.unit_losses(case).T[..., None]
        gain = self.hits.gain[self.hit[case]].T[..., None]
        value = self.mixes[self.mix[case], :, RELATIVE].T[..., None]
        loss = np.zeros(damage.shape[1:])
        uncapped = np.ones(len(damage), bool)
        for members in self.coverages:
            ratios = [damage[member] * (unit_loss[member] / value[member]) for member in members]
            loss += value[members[0]] * caps.amplify(self.rule, ratios, list(gain[members]))
            uncapped[members] = False
        for member in np.flatnonzero(uncapped):
            loss += unit_loss[member] * gain[member] * damage[member]
        return loss

    def member_losses(self, case: np.ndarray, damage: np.ndarray) -> np.ndarray:
        """As `loss`, by member too. A capped coverage is shared back among its members."""
        losses = self.unit_losses(case).T[..., None] * damage
        value = self.mixes[self.mix[case], :, RELATIVE].T[..., None]
        for members in self.coverages:
            ratios = list(losses[members] / value[members])
            losses[members] = value[members] * np.stack(caps.share_back(self.rule, ratios))
        losses *= self.hits.gain[self.hit[case]].T[..., None]
        return losses

    def unit_losses(self, case: np.ndarray) -> np.ndarray:
        """The loss from one unit of damage, by case and member."""
        unit = self.hits.unit[self.hit[case]]
        return self.mixes[self.mix[case, None], np.arange(unit.shape[1]), unit]

    def _splits_hazard_draw(self) -> np.ndarray:
        """Whether each hit has uncertain members that share a hazard draw, but not a uniform.

        The chances of its scenarios then have kinks, as functions of the factors.
        """
        leader_slot = np.take_along_axis(self.hits.slot, self.hits.hazard.leader, axis=1)
        return ((leader_slot != self.hits.slot) & (self.hits.number > 1)).any(axis=1)

    @cached_property
    def _scenarios(self) -> Scenarios:
        return list_scenarios(self.hits)

    @cached_property
    def _scenario_counts(self) -> np.ndarray:
        """The number of scenarios of each hit."""
        return np.bincount(self._scenarios.hit)

    def _scenarios_of(self, cases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How many scenarios each case has, and which they are, end to end."""
        counts = self._scenario_counts[self.hit[cases]]
        first = ragged.starts(self._scenario_counts)[self.hit[cases]]
        return counts, ragged.ranges(first, counts)

    @cached_property
    def _uniforms_by_factor(self) -> np.ndarray:
        """For each hit and factor, on how many uniforms it acts: 0, 1, or more."""
        hits = self.hits
        uniforms = np.zeros((len(hits.live), len(self.correlations)), np.int8)
        for column, factor in enumerate(self.correlations):
            uniforms[:, column] = hits.damage.ties(factor, hits.live)
            uniforms[:, column] += hits.hazard.ties(factor, hits.number > 1)
        too_many = (uniforms > 0).sum(axis=1) > MAX_FACTORS
        if too_many.any():
            factors = np.array(list(self.correlations))[uniforms[too_many.argmax()] > 0]
            raise InputError(
                f"In one event, a site depends on the peril correlation groups "
                f"{', '.join(map(str, factors))}, and the limit is {MAX_FACTORS}. A site is the "
                "items that share a group_id, a hazard_group_id or a capped coverage. Use "
                "--allocation-rule 0, or give each peril correlation group ids of its own."
            )
        return uniforms

    def _by_factors(self, chosen: np.ndarray) -> Iterator[tuple[dict[int, float], np.ndarray]]:
        """Each set of factors that is `chosen` for some hits, and the cases of those hits."""
        # The extra column gives the rows something to compare when there is no factor.
        _, factor_set = ragged.distinct(np.column_stack([np.ones(len(chosen), bool), chosen]))
        for cases in ragged.partition(factor_set[self.hit]):
            is_chosen = chosen[self.hit[cases[0]]]
            yield dict(compress(self.correlations.items(), is_chosen)), cases

    def _batches(self, cases: np.ndarray, grid: Grid) -> Iterator[np.ndarray]:
        members = self.mixes.shape[1]
        cost = self._scenario_counts[self.hit[cases]] * (grid.size + members)
        return (cases[run] for run in ragged.slices_by_cost(cost, WORK))

    def _one_group_terms(self) -> Terms:
        """The exact terms, where every site is one uncapped group."""
        hits = self.hits
        scenarios = self._scenarios
        # A pattern is the curves, units and gains of a scenario. With a mix, it makes a law.
        gains, hit_gain = ragged.distinct(hits.gain)
        patterns, scenario_pattern = ragged.distinct(
            np.column_stack(
                [
                    hits.options.curve[scenarios.option],
                    hits.unit[scenarios.hit],
                    hit_gain[scenarios.hit],
                ]
            )
        )
        members = hits.unit.shape[1]
        curve, unit, gain = np.hsplit(patterns, [members, 2 * members])

        counts, scenario = self._scenarios_of(np.arange(len(self.hit)))
        keys = scenario_pattern[scenario] * len(self.mixes) + np.repeat(self.mix, counts)
        law_keys, law = np.unique(keys, return_inverse=True)
        pattern, mix = np.divmod(law_keys, len(self.mixes))
        unit_loss = self.mixes[mix[:, None], np.arange(members), unit[pattern]]
        weight = unit_loss * gains[gain[pattern, 0]]
        law_terms = moments.comonotonic(self.curves, curve[pattern], weight)

        terms = Terms._make(field[law] for field in law_terms)
        if len(scenario) == len(self.hit):  # every case has one scenario
            return terms
        return moments.mixture(terms, scenarios.probability[scenario], counts)

    def _excess_at_nodes(self, cases: np.ndarray, grid: Grid) -> _Excess:
        """The moments at each node, as those of each scenario's law times its chance there."""
        counts, scenario = self._scenarios_of(cases)
        scenarios = self._scenarios.take(scenario)
        owner = ragged.owners(counts)
        mix = self.mix[cases[owner], None]
        laws = make_laws(
            curves=self.curves,
            rule=self.rule,
            hits=self.hits,
            scenarios=scenarios,
            unit_loss=self.unit_losses(cases)[owner],
            coverages=[
                Coverage(members, value=self.mixes[mix, members[0], RELATIVE])
                for members in self.coverages
            ],
            grid=grid,
        )
        low = np.minimum.reduceat(laws.least, ragged.starts(counts))
        high = np.maximum.reduceat(laws.most, ragged.starts(counts))
        raw = np.zeros((POWERS, len(cases), grid.size))
        every_law = np.arange(len(owner))
        for part in ragged.slices(len(owner), max(1, 2 * WORK // grid.size)):
            rows = every_law[part]
            law_moments = cumulants(self.curves, self.rule, laws.take(rows), grid)
            to_raw_moments(law_moments, offset=(laws.least[rows] - low[owner[rows]])[:, None])
            if len(owner) == len(cases):  # every case has one scenario
                raw[:, part] = law_moments
            else:
                law_moments *= chances(self.hits, scenarios.take(rows), grid)[None]
                present, first = np.unique(owner[rows], return_index=True)
                raw[:, present] += np.add.reduceat(law_moments, first, axis=1)
        return _Excess(raw, low, high)
