"""Check `sharp` against losses whose laws are known exactly, in float64 and in float32.

Usage: python scripts/exact_laws.py [CASES]

A case is a sum of whole multiples of binomial counts. Each is checked at and just before its
atoms, with and without its sums by octave. Forty make a catalogue, whose guaranteed columns are
checked against the exact law of each level. The script fails if any bound is crossed.
"""

import sys
from collections import Counter
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
from scipy.stats import binom

import jaxflood as jf
from jaxflood.laws.base import envelope
from jaxflood.numerics.settings import own_settings
from jaxflood.summary.layout import certified

KINDS = ("lattice", "rare", "giant", "mixed", "certain")
CASES = 40  # in a catalogue
POINTS = 600
RANKS = np.array([1, 2, 5, 10])
CHANCES = np.r_[np.geomspace(1e-9, 0.5, 50), 1 - np.geomspace(0.5, 1e-6, 30)]
ROUNDING = 1e-10  # of the exact laws and of float64; float32 is allowed no more


def rows_of(kind, rng, claims):
    """Counts, chances and sizes of a case that has about `claims` claims."""
    rows = rng.integers(1, 3 if kind == "lattice" else 6)
    p = 10 ** rng.uniform(-4 if kind == "rare" else -2, -0.05, rows)
    n = np.ceil(claims * rng.uniform(0.5, 1.5, rows) / rows / p)
    size = rng.integers(1, 3 if kind == "lattice" else 12, rows)
    if kind == "rare":
        p *= 10 ** rng.uniform(-3, 1) / max(claims, 10)
    elif kind == "certain":
        p = 1 - p
    elif kind == "mixed":  # fewer claims in each larger octave
        size, n = 2 ** np.arange(rows), np.ceil(n / 3.0 ** np.arange(rows))
    elif kind == "giant":
        sd = np.sqrt((n * p * size**2).sum())
        giant = 1, 10 ** rng.uniform(-8, 0), int(np.ceil(sd * 10 ** rng.uniform(-1, 1.5)))
        n, p, size = map(np.append, (n, p, size), giant)
    return n.astype(int), p, size


def exact_law(n, p, size):
    """The atoms, and P(loss >= atom) followed by 0. Chances under 1e-40 are left out."""
    first, pmf = 0, np.ones(1)
    for count, chance, step in zip(n, p, size, strict=True):
        mean, reach = count * chance, 14 * np.sqrt(count * chance * (1 - chance)) + 40
        k = np.arange(max(int(mean - reach), 0), min(int(mean + reach), count) + 1)
        wider = np.zeros(len(pmf) + step * (len(k) - 1))
        for j, weight in enumerate(binom.pmf(k, count, chance)):
            wider[j * step : j * step + len(pmf)] += weight * pmf
        kept = np.flatnonzero(wider > 1e-40)
        first, pmf = first + step * k[0] + kept[0], wider[kept[0] : kept[-1] + 1]
    at = np.flatnonzero(pmf)
    return first + at, np.append(np.cumsum(pmf[at][::-1])[::-1] / pmf.sum(), 0)


def above(law, s, side="right"):
    """P(loss > s), or from the left P(loss >= s)."""
    return law[1][np.searchsorted(law[0], s, side)]


@partial(jax.jit, static_argnames="precision")
def enclosure(losses, s, sign, precision):
    """One side's chances above `s` and its quantiles, with the sums by octave and without."""
    p, q = (jnp.asarray(x[:, None], precision) for x in (CHANCES, 1 - CHANCES))
    both = [
        envelope(losses.moments, "sharp", sign, precision, c) for c in (losses.certificate, None)
    ]
    return jax.lax.map(
        lambda law: (law.survival(s), law.loss_at(law.distance(p, q))),
        jax.tree.map(lambda *x: jnp.stack(x), *both),
    )


def check_cases(summary, laws, precision):
    """For each case, whether a chance or a quantile is on the wrong side."""
    losses = jax.tree.map(lambda x: x[:CASES], certified(summary, "oep"))
    grid = np.linspace(-6, 9, POINTS // 2)[:, None] * np.sqrt(losses.moments.variance)
    atoms = [
        values[np.searchsorted(values, x).clip(max=len(values) - 1)]
        for (values, _), x in zip(laws, (losses.moments.mean + grid).T, strict=True)
    ]
    s = np.concatenate([np.transpose(atoms), np.transpose(atoms) - 1e-7])
    exact = np.transpose([above(law, x) for law, x in zip(laws, s.T, strict=True)])
    with own_settings():
        (lower, low), (upper, high) = (enclosure(losses, s, x, precision) for x in (-1.0, 1.0))
    lower, low, upper, high = map(np.asarray, (lower, low, upper, high))
    holds = ((lower <= exact + ROUNDING) & (upper >= exact * (1 - ROUNDING) - 1e-30)).all((0, 1))
    for i, law in enumerate(laws):
        under = 1 - above(law, low[..., i] * (1 - ROUNDING), "left")
        over = above(law, high[..., i] * (1 + ROUNDING))
        holds[i] &= np.all(np.maximum(under, over) <= CHANCES * (1 + 1e-6) + ROUNDING**1.5)
    return ~holds


def exact_levels(laws, year):
    """For each of `RANKS`: the level's mean, median and 95% interval, and the TVaR."""
    s = np.unique(np.concatenate([[0], *(values for values, _ in laws)]))
    reaches = np.zeros((RANKS.max() + 1, len(s)))  # P(at least r years exceed s)
    reaches[0] = 1
    for y in np.unique(year):
        chance = np.zeros(len(s))
        for i in np.flatnonzero(year == y):
            chance += (1 - chance) * above(laws[i], s)
        reaches[1:] += chance * (reaches[:-1] - reaches[1:])
    means = reaches[1:, :-1] @ np.diff(s)
    low, median, high = (s[np.argmax(reaches[RANKS] <= x, axis=1)] for x in (0.975, 0.5, 0.025))
    mean, tvar = means[RANKS - 1], means.cumsum()[RANKS - 1] / RANKS
    return {
        "mean": (mean, mean),
        "median": (median, median),
        "interval": (low, high),
        "tvar": (tvar, tvar),
    }


def check_levels(summary, truth, **options):
    """For each column and rank, whether the bracket misses the truth."""
    found = jf.return_levels(summary, return_periods=summary.years / RANKS, tvar=True, **options)
    frame = found.to_frame()
    return ~np.array([
        (frame[f"{name}_lower"].to_numpy() <= low * (1 + ROUNDING))
        & (frame[f"{name}_upper"].to_numpy() >= high * (1 - ROUNDING))
        for name, (low, high) in truth.items()
    ])  # fmt: skip


def crossings(seed):
    """How many cases, and how many brackets on levels, are crossed in one catalogue."""
    rng, kind, curve = (
        np.random.default_rng(seed),
        KINDS[seed % len(KINDS)],
        ("aep", "oep")[seed % 2],
    )
    claims = 10 ** rng.uniform(0, 4 if kind == "lattice" else 3)
    cases = [rows_of(kind, rng, claims) for _ in range(CASES)]
    year, rows = np.arange(CASES) // (1 if curve == "aep" else 2), [len(n) for n, _, _ in cases]
    n, p, size = map(np.concatenate, zip(*cases, strict=True))
    table = {"year": year.repeat(rows), "event_id": np.arange(CASES).repeat(rows)}
    table |= {"risk_id": np.arange(len(n)), "probability": p, "value": n * size, "subrisks": n}
    table |= {"damage_mean": 1.0, "damage_sd": 0.0}
    summary = jf.summarise(jf.load(pl.DataFrame(table), years=CASES))
    laws = [exact_law(*case) for case in cases]
    truth, crossed = exact_levels(laws, year), Counter()
    for precision in ("float64", "float32"):
        crossed[f"cases, {precision}"] = int(check_cases(summary, laws, precision).sum())
        missed = check_levels(summary, truth, curve=curve, precision=precision)
        crossed[f"brackets, {precision}"] = int(missed.sum())
    return crossed


if __name__ == "__main__":
    if not all(word.isdigit() for word in sys.argv[1:]):
        sys.exit(__doc__)
    catalogues, total = -(-int([*sys.argv[1:], 10_000][0]) // CASES), Counter()
    for seed in range(catalogues):
        total.update(crossed := crossings(seed))
        if crossed.total():
            print(f"Seed {seed}: {dict(crossed)}", flush=True)
    print(f"Crossed, of {catalogues * CASES:,} cases in {catalogues} catalogues: {dict(total)}")
    sys.exit(total.total() > 0)
