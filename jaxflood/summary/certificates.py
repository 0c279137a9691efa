"""The Fourier certificate of each of a summary's losses, from its sums by octave of claim size.

A part is the terms of one loss in one octave.
"""

from weakref import WeakKeyDictionary

import numpy as np
import polars as pl
from jaxtyping import Int

from jaxflood.losses.terms import Terms
from jaxflood.numerics import ragged
from jaxflood.numerics.certificate import Certificate, Parts, certify
from jaxflood.summary.blocks import cell_positions
from jaxflood.summary.moments import Moments, merge_runs
from jaxflood.summary.summary import Summary
from jaxflood.summary.sums import MARGINAL, OCTAVES, moments_of, octaves

ByCell = Int[np.ndarray, " cells"]
Indices = Int[np.ndarray, " n"]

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
    # size^2 = sum (m4 + 3 v^2) / sum v, and the fourth cumulant is sum (m4 - 3 v^2).
    size = np.sqrt((fourth + 6 * squares).clip(0) / np.where(share > 0, share, 1))
    peak = np.zeros(len(loss_variance))
    np.maximum.at(peak, owner, sums.peak / unit)
    parts = Parts(owner=owner, variance=share, size=size)
    return certify(parts, np.bincount(owner, squares), peak)
