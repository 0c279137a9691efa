"""A sensitivity study of an event loss table, in which each perturbation has its exact law."""

from collections.abc import Iterator
from functools import cache

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxflood.analyses.sensitivity.pooling import pool
from jaxflood.engines.bounded import LevelLaw
from jaxflood.engines.poisson.grids import POINTS, law_of_largest, law_of_total
from jaxflood.engines.request import Request
from jaxflood.engines.solution import Range
from jaxflood.errors import InputError
from jaxflood.financial.treaties import Programme
from jaxflood.model.rates import Events, RatedModel
from jaxflood.model.scenario import Scenario
from jaxflood.numerics.compound import SizeRates
from jaxflood.output.sensitivity_rows import PooledLevel
from jaxflood.output.text import progress_bar

BUNDLES = 32
STEP = 2.0**-11  # of the bundles' common grid, in the logarithm of a loss
COIN_POINTS = POINTS // 6  # a perturbation's grid need not be as fine as a run's
MOST_SHARED_EVENTS = 5000  # past this, enclosing every perturbation costs more than a catalogue


def has_exact_study(model: RatedModel) -> bool:
    """Whether the user left the catalogue's length open, and the exact laws are the cheaper."""
    is_cheap = not model.shares_events_between_risks() or len(model.rate) <= MOST_SHARED_EVENTS
    return is_cheap and not model.length


def run_on_rates(
    model: RatedModel, request: Request, counts: dict[Scenario, int]
) -> dict[tuple[Scenario, float], PooledLevel]:
    """Each scenario so many times, pooled at each period that can be resolved."""
    pooled = {}
    done = 0
    with progress_bar("Sensitivity") as progress:
        for scenario, count in counts.items():
            laws = []
            for law in _level_laws(model, request, scenario, count):
                laws.append(law)
                done += 1
                progress(done / sum(counts.values()))
            for position, period in enumerate(request.return_periods):
                if all(np.isfinite(law.upper.values[position]) for law in laws):
                    pooled[scenario, period] = pool(laws, position, request, is_drawn=False)
    if not pooled:
        raise InputError("Chances that small cannot be resolved. Give a shorter return period.")
    return pooled


def _level_laws(
    model: RatedModel, request: Request, scenario: Scenario, count: int
) -> Iterator[Range[LevelLaw]]:
    rarest = 1 / max(request.return_periods)
    risks = len(model.portfolio)
    points = COIN_POINTS if scenario.coin else POINTS
    rng = np.random.default_rng([request.seed, 2])

    def shifted(signs: Int[np.ndarray, " risks"]) -> RatedModel:
        return model.shifted(scenario.shift * signs, balanced=scenario.coin)

    @cache
    def solved(signs: tuple[int, ...]) -> Range[LevelLaw]:
        events = shifted(np.array(signs, int)).events()
        return _levels(Range(*events.jumps(rarest)), request, points)

    if not scenario.coin:
        yield solved(tuple(np.ones(risks, int)))
    elif model.shares_events_between_risks() or not model.aal:
        yield from (solved(tuple(rng.choice([-1, 1], risks))) for _ in range(count))
    else:
        signs = rng.choice([-1, 1], risks)
        bundles = _Bundles(shifted(signs), shifted(-signs), rarest)
        for _ in range(count):
            yield _levels(bundles.jumps(rng.random(BUNDLES) < 0.5), request, points)


def _levels(jumps: Range[SizeRates], request: Request, points: int) -> Range[LevelLaw]:
    """A level is a number here, so each side's law is one point."""
    chances = 1 / np.array(request.return_periods, float)
    jumps = Range(*(side.mapped(lambda size: size) for side in jumps))  # less those of no rate
    if request.curve == "oep":
        law = law_of_largest(jumps)
    else:
        law = law_of_total(
            jumps,
            chances=chances,
            losses=(),
            payment=None,
            bends=Programme.of(()),
            points_per_event=points,
        )
    level = law.levels(chances)
    weights = np.ones((len(level.lower), 1))
    return Range(LevelLaw(level.lower[:, None], weights), LevelLaw(level.upper[:, None], weights))


class _Bundles:
    """The risks in a few bundles, each enclosed twice: as its coins fell, and with all reversed.

    Rates add, so a perturbation only chooses a version of each bundle, and encloses nothing.
    Within one perturbation every risk still has a fair coin, independent of the others.
    """

    def __init__(self, tossed: RatedModel, reversed_: RatedModel, rarest: float) -> None:
        # The risks are dealt out in order of size, so that the largest share no bundle.
        by_size = np.argsort(-tossed.portfolio["value"].to_numpy(), kind="stable")
        bundle_of_risk = np.argsort(by_size) % BUNDLES
        versions = [
            model.events_of(bundle_of_risk == bundle)
            for model in (tossed, reversed_)
            for bundle in range(BUNDLES)
        ]
        self._sizes = _common_sizes(versions)
        rates = [self._on_grid(events, rarest / BUNDLES) for events in versions]
        self._rates = Range(*(np.stack(side) for side in zip(*rates, strict=True)))

    def jumps(self, is_reversed: Bool[np.ndarray, " bundles"]) -> Range[SizeRates]:
        chosen = np.arange(BUNDLES) + BUNDLES * is_reversed
        return Range(*(SizeRates(self._sizes, side[chosen].sum(axis=0)) for side in self._rates))

    def _on_grid(self, events: Events, rarest: float) -> Range[Float[np.ndarray, " sizes"]]:
        """The rate of each common size, with every loss rounded down, and up."""
        lower, upper = events.jumps(rarest)
        below = np.searchsorted(self._sizes, lower.size, side="right") - 1
        above = np.searchsorted(self._sizes, upper.size)
        return Range(
            lower=np.bincount(below, lower.rate, len(self._sizes)),
            upper=np.bincount(above, upper.rate, len(self._sizes)),
        )


def _common_sizes(versions: list[Events]) -> Float[np.ndarray, " sizes"]:
    """0, and then from far below the least mean loss to just past the largest maximum."""
    means = np.concatenate([events.mean for events in versions])
    maxima = np.concatenate([events.maximum for events in versions])
    end = np.log(maxima.max()) + 0.1  # the enclosure of a narrow law may pass its maximum
    start = max(np.log(1e-4 * means.min()), end - 40)
    return np.append(0, np.exp(np.arange(start, end, STEP)))
