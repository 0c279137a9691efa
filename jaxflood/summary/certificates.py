"""The Fourier certificate of each of a summary's losses, from its sums by octave of claim size.

A part is the terms of one loss in one octave.
"""

from weakref import WeakKeyDictionary

import jax
import numpy as np
import polars as pl
from jaxtyping import Int

from jaxflood.kernel_cache import cached
from jaxflood.losses.terms import Terms
from jaxflood.numerics import ragged
from jaxflood.numerics.certificate import HUGE, Certificate, Parts, certify_spectrum, spectrum
from jaxflood.numerics.memory import BatchSize
from jaxflood.numerics.settings import own_settings
from jaxflood.summary.blocks import cell_positions
from jaxflood.summary.moments import Moments, merge_runs
from jaxflood.summary.summary import Summary
from jaxflood.summary.sums import MARGINAL, OCTAVES, moments_of, octaves

ByCell = Int[np.ndarray, " cells"]
Indices = Int[np.ndarray, " n"]

TILE = 256  # losses in each call of the kernel, so that it is compiled once

kernel = jax.jit(certify_spectrum)

_CACHE: WeakKeyDictionary[Summary, dict[bytes, Certificate]] = WeakKeyDictionary()


def certificates(summary: Summary, loss_of_cell: ByCell) -> Certificate | None:
    """The certificates of losses that are sums of whole cells, cached for as long as `summary`.

    Under correlation there are none: the sums by octave are of terms that are not independent.
    """
    if summary.factors:
        return None
    cache = _CACHE.setdefault(summary, {})
    key = loss_of_cell.tobytes()
    if key not in cache:
        cache[key] = _certify_losses(summary, loss_of_cell)
    return cache[key]


def _certify_losses(summary: Summary, loss_of_cell: ByCell) -> Certificate:
    rows, labels = _labelled_rows(summary, loss_of_cell)
    order = np.argsort(labels, kind="stable")
    labels = labels[order]
    starts = ragged.run_starts(labels)
    in_order = Moments._make(field[order] for field in moments_of(rows))
    return certify_parts(labels[starts] // len(OCTAVES), merge_runs(in_order, starts))


def _labelled_rows(summary: Summary, loss_of_cell: ByCell) -> tuple[pl.DataFrame, Indices]:
    """The summary's sums by octave, and the label of the part to which each row belongs."""
    rows = summary.sums.filter(node=MARGINAL)
    loss = loss_of_cell[cell_positions(rows, summary.cells)]
    return rows, _part_label(loss, rows["octave"].to_numpy())


def _part_label(loss: Indices, octave: Indices) -> Indices:
    """One number that sorts by loss, and then by octave."""
    return loss.astype(np.intp) * len(OCTAVES) + octave - OCTAVES[0]


class Partition:
    """The parts of a summary's losses, in which perturbed terms can be summed too."""

    def __init__(self, summary: Summary, loss_of_cell: ByCell) -> None:
        _, labels = _labelled_rows(summary, loss_of_cell)
        self._labels = np.unique(labels)
        self.owner = self._labels // len(OCTAVES)
        """For each part, its loss."""
        self.first = ragged.run_starts(self.owner)
        """For each loss, its first part."""

    def part(self, loss: Indices, terms: Terms) -> Indices:
        """For each term, its loss's part of the same octave, or else one that is near."""
        octave = octaves(np.asarray(terms.variance), np.asarray(terms.fourth))
        same_or_next = np.searchsorted(self._labels, _part_label(loss, octave))
        last = np.append(self.first[1:], len(self._labels)) - 1
        return np.minimum(same_or_next, last[loss])


@np.errstate(over="ignore")  # a remote claim may have any size, in deviations
def certify_parts(owner: Indices, sums: Moments) -> Certificate:
    """The certificates of losses, from the sums of their parts.

    `owner` is each part's loss, in rising order with none missed.
    """
    loss_variance = np.bincount(owner, sums.variance)
    # Everything is in units of the loss's own variance.
    unit = np.where(loss_variance > 0, loss_variance, 1)[owner]
    share = np.asarray(sums.variance) / unit
    fourth = np.asarray(sums.fourth / unit) / unit
    squares = np.asarray(sums.squares / unit) / unit
    peak = np.zeros(len(loss_variance))
    np.maximum.at(peak, owner, sums.peak / unit)
    # The fourth cumulant is sum (m4 - 3 v^2).
    parts = Parts(owner=owner, variance=share, quartic=(fourth + 6 * squares).clip(0, HUGE))
    return _in_tiles(parts, squares=np.bincount(owner, squares), peak=peak)


def _in_tiles(parts: Parts, squares: np.ndarray, peak: np.ndarray) -> Certificate:
    """The certificates on the default device, for parts that are in the order of their losses."""
    losses = len(peak)
    squares = np.pad(squares, (0, TILE))
    peak = np.pad(peak, (0, TILE))

    def certify_tile(start: int, size: int) -> Certificate:
        tile = slice(start, start + size)
        first, last = np.searchsorted(parts.owner, [tile.start, tile.stop])
        in_tile = Parts._make(field[first:last] for field in parts)
        in_tile = in_tile._replace(owner=in_tile.owner - start)
        return cached(kernel)(spectrum(in_tile, squares[tile], peak[tile]))

    shift = np.empty(len(peak))
    slack = np.empty(len(peak))
    with own_settings():
        for tile, certificate in BatchSize(TILE, "losses").over(losses, certify_tile):
            shift[tile] = certificate.shift
            slack[tile] = certificate.slack
    return Certificate(shift=shift[:losses], slack=slack[:losses])
