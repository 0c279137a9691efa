"""The numerical facts in docs/certificate.md, and the certificate against its own formula."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import trapezoid
from scipy.stats import norm

from jaxflood.numerics import certificate as fourier

PROOFS = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "certificate_facts.py"))


def prawitz(u):
    """His kernel K, times 2 pi u / i."""
    return -1j * np.pi * u * (1 - u + 1j * ((1 - u) / np.tan(np.pi * u) + 1 / np.pi))


def test_the_bounds_on_the_kernel():
    u = np.linspace(1e-4, 1 - 1e-6, 10**6)
    k = prawitz(u)
    assert np.abs(k - fourier.kernel(u)).max() < 1e-12
    assert np.abs(k).max() <= fourier.KERNEL_PEAK
    assert np.all(np.diff(np.abs(k[u >= 0.25])) < 0)
    assert np.all(np.abs(k - np.exp(-1j * np.pi * u)) <= fourier.KERNEL_ERROR * u**2)


def test_intervals_prove_the_bounds_on_the_kernel_and_no_tighter_ones():
    assert PROOFS["kernel_error_holds"]()
    assert PROOFS["kernel_peak_holds"]()
    assert PROOFS["kernel_falls"]()
    assert not PROOFS["kernel_error_holds"](3.546)
    assert not PROOFS["kernel_falls"](0.2)


@pytest.mark.parametrize(("start", "end", "cells"), [(0, 0.02, 1500), (1.25, 1.252, 500)])
def test_intervals_prove_the_misfit_where_it_has_least_room(start, end, cells):
    assert PROOFS["misfit_holds_on"](start, end, cells)
    # By quadrature, what must be covered is over 96% of the misfit in both places.
    assert not PROOFS["misfit_holds_on"](start, end, cells, scale=0.96)


def test_prawitzs_inequality_for_a_point_mass():
    """Every law is a mixture of these."""
    nodes, weights = np.polynomial.legendre.leggauss(200)
    u, x = (nodes + 1) / 2, np.arange(-2000, 2001)[:, None] / 20
    above = 0.5 - (np.exp(-1j * u * x) * fourier.kernel(u)).imag / u @ weights / 2 / np.pi
    assert np.all(above >= (x[:, 0] >= 0) - 1e-12)


def test_jensens_function_is_convex_and_falls():
    u = np.linspace(1e-3, 50, 20_000)
    f = np.where(u < 4 * np.pi**2, 2 * np.sin(np.sqrt(u) / 2) ** 2 / u, 0)
    assert np.diff(f).max() <= 0
    assert np.diff(f, 2).min() >= 0


def test_the_misfit_covers_the_integral_and_the_straightened_end():
    a, t = np.geomspace(1e-3, 3, 300)[:, None], np.geomspace(1e-4, 1e9, 4000)
    w = 1 - 1j * a * t / 3
    psi = np.exp(-1j * a * t / 6 - t * t / 2 / w) / np.sqrt(w)
    gap = np.abs(np.exp(-t * t / 2 - 1j * a * t**3 / 6) - psi)
    # |psi| falls at least as fast as 1 / sqrt(t), so little lies past the grid.
    integral = trapezoid(gap, np.log(t)) + 2 * gap[:, -1]
    assert np.all(integral / np.pi + norm.sf(3 / a[:, 0]) <= fourier.misfit(a[:, 0]))
    assert fourier.misfit(np.array(3.0)) > 1


@pytest.mark.parametrize("sizes", [[0.01], [0.3], [1.0], [0.002, 0.05, 0.2], [0.05, 2.0]])
def test_the_slack_is_its_integral_rounded_up(sizes):
    s = np.array(sizes)[:, None]
    share = 8.0 ** -np.arange(len(s))[:, None] / (8.0 ** -np.arange(len(s))).sum()
    square = (share * s * s).sum()
    squares, peak = square / 10, square**0.5 / 20
    parts = fourier.Parts(np.zeros(len(s), int), share[:, 0], (share * s * s)[:, 0])
    (shift,), (slack,) = fourier.certify(parts, np.array([squares]), np.array([peak]))

    t = np.geomspace(1e-2, np.pi / shift * (1 - 1e-9), 200_000)
    y, log_g = peak * t * t / 2, -t * t / 2
    R = np.where(y < 1, t**4 * (square + 3 * squares * y / np.abs(1 - y)) / 24, 1e200)
    damping = np.where(t * s < 2 * np.pi, 2 * share * (np.sin(t * s / 2) / s) ** 2, 0).sum(0)
    log_m = np.minimum(-damping, log_g + R)
    apart = np.maximum(np.abs(log_m - log_g), 1e-30)
    mean = np.exp(np.maximum(log_m, log_g)) * -np.expm1(-apart) / apart
    d = np.minimum(np.exp(log_m) + np.exp(log_g), R * mean)
    exact = trapezoid(np.abs(prawitz(t * shift / np.pi)) * d, np.log(t)) / np.pi
    exact += fourier.KERNEL_ERROR * shift**2 / np.pi**3
    assert exact <= slack <= 1.5 * exact


def test_float32_errs_on_the_safe_side():
    size = np.geomspace(1e-4, 20, 300)
    parts = fourier.Parts(np.arange(300), np.ones(300), size**2)
    exact = fourier.certify(parts, size**2 / 5, size / 3)
    parts = fourier.Parts(parts.owner, np.float32(parts.variance), np.float32(parts.quartic))
    rough = fourier.certify(parts, np.float32(size**2 / 5), np.float32(size / 3))
    assert rough.slack.dtype == "float32"
    shift, slack = np.array(rough, float)
    assert np.all(6 * slack + shift >= 6 * exact.slack + exact.shift)
    np.testing.assert_allclose(slack, exact.slack, rtol=0.01)


def test_the_table_is_read_on_the_safe_side():
    s = np.geomspace(1e-6, 1e3, 5000)
    table = fourier.by_size()
    shift, slack = map(np.asarray, fourier.look_up(s * s))
    entry = np.argmax((table.slack == slack[:, None]) & (table.shift == shift[:, None]), axis=1)
    holds_to = 2 ** (fourier.SMALLEST + entry / fourier.TABLE_PER_OCTAVE)
    assert np.all((s <= holds_to) | (slack == 1))
    assert np.all(np.asarray(fourier.look_up(np.array([np.inf, np.nan])).slack) == 1)
