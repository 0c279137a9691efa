"""Quadrature over the one draw that the members of a group share.

Every member's uniform is a function of one variable y. The line of y is cut into segments on which
all the curves are smooth, and each segment has Gauss nodes whose weights sum to its exact
probability. So the weights are those of a real distribution, inside the true support.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, roots_sh_legendre

from jaxflood.losses.oasis.curves import Curves
from jaxflood.losses.oasis.grid import normal_mass

FAR = 9.0  # stands for infinity
NEAR = 5.5  # beyond it a uniform is within 2e-8 of its end, so the damage is all but constant


class Latent(NamedTuple):
    """A normal variable y, of which each member's uniform is Phi(shift + slope y)."""

    # Of shape (rows, members):
    shift: np.ndarray
    slope: np.ndarray
    mean: np.ndarray
    """Of shape (rows, values of the factor)."""
    sd: np.ndarray
    """Of shape (rows, 1)."""


class Nodes(NamedTuple):
    """The damage of a group's members at some values of y, and the probability of each value."""

    damage: np.ndarray
    """Of shape (members, rows, nodes)."""
    weight: np.ndarray
    """Of shape (rows, nodes, values of the factor)."""


def spacing(spread: np.ndarray) -> np.ndarray:
    """The longest segment for a normal variable with this standard deviation."""
    return (2 * spread).clip(0.05, 1)


def uniform_nodes(curves: Curves, curve: np.ndarray, order: int) -> Nodes:
    """The nodes where y is the uniform itself. `curve` has shape (rows, members)."""
    edges = _distinct_edges(curves.edges(curve).reshape(len(curve), -1), 0, 1)
    u, rule = _place_nodes(edges, order, curves.curved)
    weight = (np.diff(edges)[..., None] * rule).reshape(len(curve), -1, 1)
    return Nodes(_damage(curves, curve, u[None]), weight)


def normal_nodes(curves: Curves, curve: np.ndarray, order: int, latent: Latent) -> Nodes:
    """The nodes where y is normal. `curve` has shape (rows, members)."""
    edges = _normal_edges(curves, curve, latent)
    y, rule = _place_nodes(edges, order, curves.curved)

    # Axes are row, segment, node, and value of the factor.
    mean = latent.mean[:, None, None]
    sd = latent.sd[:, None, None]
    ends = np.where(abs(edges) < FAR, edges, np.copysign(np.inf, edges))[..., None, None]
    mass = normal_mass((ends[:, :-1] - mean) / sd, (ends[:, 1:] - mean) / sd)
    square = ((y[..., None] - mean) / sd) ** 2
    density = rule[:, None] * np.exp((square.min(axis=2, keepdims=True) - square) / 2)
    weight = density * (mass / density.sum(axis=2, keepdims=True))

    u = ndtr(latent.shift.T[..., None, None] + latent.slope.T[..., None, None] * y)
    return Nodes(_damage(curves, curve, u), weight.reshape(len(curve), -1, weight.shape[-1]))


def _normal_edges(curves: Curves, curve: np.ndarray, latent: Latent) -> np.ndarray:
    """Cut y at every corner of a curve, and at even steps wherever some damage varies."""
    shift = latent.shift[..., None]
    slope = latent.slope[..., None]
    corners = (ndtri(curves.edges(curve)) - shift) / slope
    step = spacing(latent.sd)
    reach = int(NEAR / step.min())
    marks = step * np.arange(-reach, reach + 1)
    piece = curves.piece(curve[..., None], ndtr(shift + slope * marks[:, None]))
    varies = (curves.bins.width[curves.bin[piece]] > 0).any(axis=1) & (abs(marks) <= NEAR)
    cuts = np.hstack([corners.reshape(len(curve), -1), np.where(varies, marks, FAR)])
    return _distinct_edges(cuts, -FAR, FAR)


def _distinct_edges(cuts: np.ndarray, first: float, last: float) -> np.ndarray:
    """Each row's distinct cuts from `first` to `last`, in order, padded with `last`."""
    cuts = np.pad(cuts.clip(first, last), [(0, 0), (1, 1)], constant_values=(first, last))
    cuts = np.sort(cuts)
    cuts[:, 1:][np.diff(cuts) == 0] = last
    most_edges = (cuts < last).sum(axis=1).max() + 1
    return np.sort(cuts)[:, :most_edges]


def _place_nodes(edges: np.ndarray, order: int, curved: bool) -> tuple[np.ndarray, np.ndarray]:
    """The nodes of each row and segment, and the weights of any one segment."""
    t, rule = _gauss(order, curved)
    return edges[:, :-1, None] + np.diff(edges)[..., None] * t, rule


@cache
def _gauss(order: int, curved: bool) -> tuple[np.ndarray, np.ndarray]:
    """Gauss nodes and weights on [0, 1]."""
    t, rule = roots_sh_legendre(order)
    if curved and order >= 8:  # smooth the square root at the end of a quadratic bin
        return t * t * (3 - 2 * t), rule * 6 * t * (1 - t)
    return t, rule


def _damage(curves: Curves, curve: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The damage by member, row and node, from uniforms by member, row, segment and node."""
    curve = curve.T[..., None, None]
    middle = (u[..., :1] + u[..., -1:]) / 2
    piece = curves.piece(curve, np.broadcast_to(middle, (len(curve), *middle.shape[1:])))
    damage = curves.damage(piece, u.clip(curves.lower[piece], curves.upper[piece]))
    return damage.reshape(*damage.shape[:2], -1)
