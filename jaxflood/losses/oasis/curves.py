"""Vulnerability curves as Oasis samples them: damage as a function of one uniform draw."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from jaxflood.errors import InputError
from jaxflood.numerics import ragged

RELATIVE, ABSOLUTE, DURATION = range(3)  # units of damage: `damage_type` less 1
DAYS = 365
ROUNDING = 1e-6  # probabilities that sum to within this of 1 are taken to sum to 1
# Oasis sums probabilities in float32. It stops at CERTAIN, and loses what is too small to add.
CERTAIN = 0.99999994
RESOLUTION = 2.0**-25
# Two curves stand before the model's own: a missed item's, and an unlisted intensity's.
MISSED, UNLISTED = range(2)
_KEY_BASE = 2**32  # a curve's key is its vulnerability times this, plus its intensity


def curve_key(vulnerability: pl.Expr, intensity: pl.Expr) -> pl.Expr:
    """One integer that names a curve, and sorts by vulnerability and then by intensity."""
    return vulnerability.cast(pl.Int64) * _KEY_BASE + intensity


def cumulate(rows: pl.DataFrame, key: str) -> pl.DataFrame:
    """The rows that Oasis can draw, each with the uniforms from `lower` to `upper` that draw it.

    `total` is each `key`'s probability. Unless that is 1, the last row's interval is longer or
    shorter than its `probability`.
    """
    probability = pl.col("probability")
    lower = pl.col("lower")
    upper = pl.col("upper")
    sums_to_one = (pl.col("total") - 1).abs() < ROUNDING
    is_last = pl.col(key).is_last_distinct()
    return (
        rows.with_columns(probability.cast(pl.Float64))
        .with_columns(
            total=probability.sum().over(key),
            lower=probability.cum_sum().shift(fill_value=0).over(key),
        )
        .filter(lower < CERTAIN, probability > lower * RESOLUTION)
        .with_columns(upper=pl.when(is_last).then(1).otherwise(lower.shift(-1)))
        .with_columns(pl.when(is_last & ~sums_to_one).then(probability).otherwise(upper - lower))
    )


class Bins(NamedTuple):
    """The damage bins. The position s in a bin has distribution function a s^2 + (1 - a) s.

    Bin 0 is ours, with no damage. So are the last two, where gulpy puts a shortfall of
    probability: no damage again, and the top of the model's last bin.
    """

    start: np.ndarray
    width: np.ndarray
    a: np.ndarray
    middle: np.ndarray
    unit: np.ndarray

    def damage(self, bin_: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The damage below which a share `t` of the bin's probability lies."""
        s = t
        if self.a.any():
            a = self.a[bin_]
            b = 1 - a
            root = np.sqrt(np.maximum(b * b + 4 * a * t, 0))
            # Of the two forms of the quadratic's root, take the one that does not cancel.
            s = np.where(b > 0, 2 * t, root - b) / np.where(b > 0, b + root, 2 * a)
        return self.start[bin_] + self.width[bin_] * s


@dataclass(frozen=True, eq=False)
class Curves:
    """A curve for each vulnerability and intensity, made of a piece for each bin it can reach."""

    source: Path
    bins: Bins
    rows: pl.DataFrame
    """The `probability` of each `key` and `bin`, as given."""
    adjustments: Mapping[int, float]
    # For each curve:
    key: np.ndarray
    first: np.ndarray
    last: np.ndarray
    """Its first and last pieces."""
    top: np.ndarray
    """Its highest bin before any adjustment, which sets its unit."""
    nominal: np.ndarray
    """Its mean before any adjustment, with each bin's mass at its `middle`."""
    # For each piece:
    lower: np.ndarray
    upper: np.ndarray
    probability: np.ndarray
    bin: np.ndarray

    def find(self, vulnerability: np.ndarray, intensity: np.ndarray) -> np.ndarray:
        """The curves at these intensities, where intensity 0 is a miss."""
        key = vulnerability.astype(np.int64) * _KEY_BASE + intensity
        nearest = np.searchsorted(self.key, key).clip(max=len(self.key) - 1)
        curve = np.where(self.key[nearest] == key, nearest, UNLISTED)
        curve = np.where(intensity == 0, MISSED, curve)
        unlisted = curve == UNLISTED
        if self.bins.width[1] > 0 and unlisted.any():
            raise InputError(
                f"{self.source}: vulnerability_id {vulnerability[unlisted][0]} has no rows for "
                f"intensity bin {intensity[unlisted][0]}, and damage bin 1 is not a single point "
                "to fall back on. Add rows for that intensity."
            )
        return curve

    def vulnerability_id(self, curve: np.ndarray) -> np.ndarray:
        return self.key[curve] // _KEY_BASE

    def piece(self, curve: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The piece of each curve that the uniform `u` draws."""
        return ragged.search(self.upper, self.first[curve], self.last[curve], u)

    def damage(self, piece: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The damage at `u`, in the curve's unit. It does not decrease within a piece."""
        share = (u - self.lower[piece]) / self.probability[piece]
        return self.bins.damage(self.bin[piece], share)

    def edges(self, curve: np.ndarray) -> np.ndarray:
        """On a new last axis, the uniforms between which each curve is smooth, padded with 1."""
        first = self.first[curve][..., None]
        last = self.last[curve][..., None]
        most_pieces = (last - first).max() + 1
        edges = self.upper[np.minimum(first + np.arange(most_pieces), last)]
        # A last piece that is extrapolated far enough has a kink where its square root reaches 0.
        a = np.minimum(self.bins.a[self.bin[last]], -1e-100)
        kink = self.lower[last] - self.probability[last] * (1 - a) ** 2 / (4 * a)
        if (kink < 1).any():
            return np.concatenate([edges, kink.clip(max=1)], axis=-1)
        return edges

    @cached_property
    def support(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest damage of each curve."""
        pieces = np.arange(len(self.bin))
        least = np.minimum.reduceat(self.damage(pieces, self.lower), self.first)
        greatest = np.maximum.reduceat(self.damage(pieces, self.upper), self.first)
        return least, greatest

    def mixed_nominal(self, curve: np.ndarray, share: np.ndarray, first: np.ndarray) -> np.ndarray:
        """The nominal mean of each mixture, which is a run of curves that starts at `first`.

        Oasis mixes them bin by bin, and drops the bins after the probability reaches 1.
        """
        means = np.add.reduceat(share * self.nominal[curve], first)
        mass = np.add.reduceat(share * self._probability_by_bin.sum(axis=1)[curve], first)
        overfull = np.flatnonzero(mass > 1 + ROUNDING)
        if not overfull.size:
            return means
        shares = sparse.csr_array(
            (share, curve, np.append(first, len(curve))), shape=(len(first), len(self.key))
        )
        for part in ragged.slices(len(overfull), max(2**20 // len(self.bins.middle), 1)):
            mixtures = overfull[part]
            probability = (shares[mixtures] @ self._probability_by_bin).toarray()
            is_reached = probability.cumsum(axis=1) - probability < CERTAIN
            means[mixtures] = np.where(is_reached, probability, 0) @ self.bins.middle
        return means

    @cached_property
    def _probability_by_bin(self) -> sparse.csr_array:
        """`rows`, as a matrix of curves by bins."""
        rows = self.rows.filter(pl.col("probability") > 0)
        probability = rows["probability"].cast(pl.Float64).to_numpy()
        curve = self.key.searchsorted(rows["key"])
        shape = (len(self.key), len(self.bins.middle))
        return sparse.csr_array((probability, (curve, rows["bin"])), shape=shape)

    @property
    def curved(self) -> bool:
        """Whether the damage within some bin is not uniform."""
        return abs(self.bins.a).max() > 1e-4

    def peaks(self) -> pl.DataFrame:
        """The greatest `damage` of each `vulnerability_id`, in each `unit` that it may take."""
        _, greatest = self.support
        curves = pl.DataFrame(
            {
                "vulnerability_id": (self.key // _KEY_BASE).astype(np.int32),
                "damage": greatest.clip(min=greatest[UNLISTED]),
                "unit": self.bins.unit[self.top],
            }
        )
        listed = curves[UNLISTED + 1 :]
        return listed.with_columns(pl.col("damage").max().over("vulnerability_id")).unique()

    def adjusted(self, adjustments: Mapping[int, float], relative: bool) -> "Curves":
        """With a factor on the uniform of some vulnerabilities, and all damage perhaps relative."""
        bins = self.bins
        if relative:
            bins = bins._replace(unit=np.full_like(bins.unit, RELATIVE))
        if adjustments:
            return cut(self.source, bins, self.rows, adjustments)
        return replace(self, bins=bins)


def cut(source: Path, bins: Bins, rows: pl.DataFrame, adjustments: Mapping[int, float]) -> Curves:
    """The curves of some rows: for each key, the unit interval cut into a piece for each bin."""
    missed_and_unlisted = pl.DataFrame(
        {"key": [-(2**63), 1 - 2**63], "bin": [0, 1], "probability": [1.0, 1.0]}, rows.schema
    )
    pieces = cumulate(pl.concat([missed_and_unlisted, rows]), "key")
    unadjusted_first = np.flatnonzero(pieces["key"].is_first_distinct())
    unadjusted_bin = pieces["bin"].to_numpy()
    top = np.maximum.reduceat(unadjusted_bin, unadjusted_first)
    contributions = pieces["probability"].to_numpy() * bins.middle[unadjusted_bin]
    nominal = np.add.reduceat(contributions, unadjusted_first)
    nominal[UNLISTED] = 0

    if adjustments:
        pieces = _adjusted_pieces(pieces, adjustments)
    key, first, counts = np.unique(pieces["key"], return_index=True, return_counts=True)
    return Curves(
        source=source,
        bins=bins,
        rows=rows,
        adjustments=adjustments,
        key=key,
        first=first,
        last=first + counts - 1,
        top=top,
        nominal=nominal,
        lower=pieces["lower"].to_numpy(),
        upper=pieces["upper"].to_numpy(),
        probability=pieces["probability"].to_numpy(),
        bin=pieces["bin"].to_numpy(),
    )


def _adjusted_pieces(pieces: pl.DataFrame, adjustments: Mapping[int, float]) -> pl.DataFrame:
    """A curve read at f u is one whose probabilities are divided by f."""
    vulnerability = pl.col("key") // _KEY_BASE
    factor = vulnerability.replace_strict(adjustments, default=1.0, return_dtype=pl.Float64)
    return (
        pieces.with_columns(pl.col("lower", "upper", "probability") / factor.clip(1e-30))
        .filter(pl.col("lower") < 1)
        .with_columns(upper=pl.when(pl.col("key").is_last_distinct()).then(1).otherwise("upper"))
    )


def make_curves(bins: pl.DataFrame, rows: pl.DataFrame, source: Path) -> tuple[Curves, list[str]]:
    """The curves of a damage bin dictionary and vulnerability rows, and any warning."""
    key = curve_key(pl.col("vulnerability_id"), pl.col("intensity_bin_id"))
    rows = rows.select(key=key, bin="damage_bin_id", probability="probability").sort("key", "bin")
    warnings = _total_warnings(rows, source)
    return cut(source, _read_bins(bins), rows, adjustments={}), warnings


def _total_warnings(rows: pl.DataFrame, source: Path) -> list[str]:
    """A warning about the first curve whose probabilities do not sum to 1, if there is one."""
    totals = rows.group_by("key").agg(total=pl.col("probability").cast(pl.Float64).sort().sum())
    wrong = totals.filter(pl.col("total") > 0, (pl.col("total") - 1).abs() > 1e-4)
    if wrong.is_empty():
        return []
    key, total = wrong.sort("key").row(0)
    vulnerability, intensity = divmod(key, _KEY_BASE)
    return [
        f"The probabilities of vulnerability_id {vulnerability} at intensity bin {intensity} in "
        f"{source.name} sum to {total:g}, not 1. As in Oasis, such sums are not rescaled: a "
        "shortfall extends the last bin past its end, and an excess is never drawn."
    ]


def _read_bins(table: pl.DataFrame) -> Bins:
    def padded(name: str) -> np.ndarray:
        return np.pad(table[name].to_numpy(), (1, 2))  # with our own three bins

    low = padded("bin_from")
    high = padded("bin_to")
    middle = padded("interpolation")
    damage_type = padded("damage_type")
    # In the file's precision, as Oasis works it, since that decides which bins are uniform.
    mean_position = np.divide(
        middle - low, high - low, out=np.full_like(low, 0.5), where=high > low
    ).astype(float)
    is_uniform = abs(mean_position - 0.5) <= 5e-6
    guessed_unit = np.where(high > 1, ABSOLUTE, RELATIVE)
    bins = Bins(
        start=low.astype(float),
        width=high.astype(float) - low,
        a=np.where(is_uniform, 0, 6 * mean_position - 3),
        middle=middle.astype(float),
        unit=np.where(np.isin(damage_type, (1, 2, 3)), damage_type - 1, guessed_unit),
    )
    bins.start[-1] = bins.damage(np.array(len(table)), np.array(1.0))
    return bins
