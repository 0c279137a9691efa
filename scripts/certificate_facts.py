"""Prove by interval arithmetic the facts about the kernel and the misfit in docs/certificate.md.

Each fact says that a function is positive on a range. It is evaluated on an interval, with every
rounding outwards, and the interval is halved until the whole result is positive.
"""

from collections.abc import Callable
from itertools import pairwise
from math import factorial
from typing import Any

from mpmath import iv

from jaxflood.numerics.certificate import KERNEL_ERROR, KERNEL_PEAK, misfit

Interval = Any

SERIES_TERMS = 12
NARROWEST = 1e-7  # an interval that must be halved past this has failed
LAST_SKEWNESS = 2.5  # from here the misfit is past 1, and the certificate says nothing
FAR = 8  # the t from which the integral of the misfit is bounded more roughly


def is_positive(function: Callable[[Interval], Interval], start: float, end: float) -> bool:
    """True only if the function is positive everywhere from `start` to `end`."""
    if function(iv.mpf([start, end])).a > 0:
        return True
    if end - start < NARROWEST:
        return False
    middle = (start + end) / 2
    return is_positive(function, start, middle) and is_positive(function, middle, end)


def series(x: Interval, k: int) -> Interval:
    """The sum over j of (-x^2)^j / (2 j + k)!, for x from 0 to pi.

    k = 1, 2 and 3 give sin(x) / x, (1 - cos x) / x^2 and (x - sin x) / x^3. The terms alternate
    and shrink, so the first that is left out bounds the rest.
    """
    square = x**2
    total = iv.mpf([0, 1]) / factorial(2 * SERIES_TERMS + k)
    for j in reversed(range(SERIES_TERMS)):
        total = iv.mpf(1) / factorial(2 * j + k) - square * total
    return total


def cot_gap(x: Interval) -> Interval:
    """A(x) = (1 - x cot x) / x^2, away from pi."""
    return (series(x, 2) - series(x, 3)) / series(x, 1)


def damped_cot_gap(u: Interval) -> Interval:
    """(1 - u) A(pi u), which is finite at u = 1 too."""
    x = iv.pi * u
    if u.b <= 0.5:
        return (1 - u) * cot_gap(x)
    return (series(x, 2) - series(x, 3)) * u / series(iv.pi * (1 - u), 1)


def kernel_error_holds(constant: float = KERNEL_ERROR) -> bool:
    """|k(u) - exp(-i pi u)| <= constant u^2. Past u = 1, the left side is 1."""

    def room(u: Interval) -> Interval:
        x = iv.pi * u
        real = iv.pi**2 * (series(x, 2) - damped_cot_gap(u))
        imaginary = iv.pi - iv.pi**2 * x * series(x, 3)
        return iv.mpf(constant) ** 2 - real**2 - imaginary**2

    return is_positive(room, 0, 0.5) and is_positive(room, 0.5, 1)


def kernel_peak_holds(peak: float = KERNEL_PEAK) -> bool:
    """|k(u)| <= peak up to u = 1/4, where k = 1 - (1 - u) x^2 A(x) - i x (1 - u), x = pi u."""

    def room(u: Interval) -> Interval:
        # A rises with x, as its series has no negative term, so its ends enclose it.
        x = iv.pi * u
        A = iv.mpf([cot_gap(x.a).a, cot_gap(x.b).b])
        w = 1 - u
        return iv.mpf(peak) ** 2 - 1 - x**2 * w * (w * (1 + (x * A) ** 2) - 2 * A)

    return is_positive(room, 0, 0.25)


def kernel_falls(start: float = 0.25) -> bool:
    """|k(u)| falls from `start` on. With y = pi (1 - u) and L = y A(y), it is u y sqrt(1 + L^2)."""

    def fall(u: Interval) -> Interval:
        """Minus u (1 - u) times the slope of log |k|, from L' = 1 + L^2 - 2 A."""
        y = iv.pi * (1 - u)
        A = iv.mpf([cot_gap(y.a).a, cot_gap(y.b).b])
        L = y * A
        return 2 * u - 1 + u * y * L * (1 - 2 * A / (1 + L**2))

    return is_positive(fall, start, 1)


def near_gap(a: Interval, t: Interval) -> Interval:
    """At least |psi / h - 1| / (a t)^2. With b = a t / 3, log(psi / h) is b^2 (p + i q), where

    p = t^2 / (2 (1 + b^2)) - log(1 + b^2) / (4 b^2),
    q = b t^2 / (2 (1 + b^2)) - (b - atan b) / (2 b^2).
    """
    b = a * t / 3
    square = b**2
    first = t**2 / (2 + 2 * square)
    # log(1 + z) / z falls from 1, and (b - atan b) / b^3 is from 1 / (3 + 2 b^2) to 1 / 3.
    most = iv.log(1 + square.a) / square.a if square.a > 1e-6 else iv.mpf(1)
    least = iv.log(1 + square.b) / square.b if square.b > 1e-6 else 1 - square.b
    p = first - iv.mpf([least.a, most.b]) / 4
    q = b * (first - 1 / (6 + 4 * iv.mpf([0, square.b])))

    # |exp(x + i y) - 1|^2 = expm1(x)^2 + exp(x) (2 sin(y / 2))^2, and expm1(x) / x rises.
    x = (square * p).b
    growth = iv.exp(x)
    real = p * ((growth - 1) / x if abs(x) > 1e-6 else iv.exp(abs(x)))
    # |sin z| / z falls up to z = 2.4, and never comes back to its value there.
    half_turn = min((square * abs(q) / 2).a, iv.mpf(2.4))
    shrink = iv.sin(half_turn) / half_turn if half_turn > 1e-6 else 1
    return iv.sqrt(real**2 + growth * (q * shrink) ** 2) / 9


def plain_gap(a: Interval, t: Interval) -> Interval:
    """|psi - h|, for where the two are too far apart to cancel."""
    b = a * t / 3
    g = iv.exp(-(t**2) / 2)
    modulus = iv.exp(-1 / (2 / t**2 + 2 * a**2 / 9) - iv.log(1 + b**2) / 4)
    angle = (b * t**2 / (1 + 1 / b**2) - b + iv.atan2(b, 1)) / 2
    return iv.sqrt((modulus - g) ** 2 + 4 * modulus * g * iv.sin(angle / 2) ** 2)


def near_integral(a: Interval, cells: int) -> Interval:
    """At least the integral of |psi - h| dt / t up to `FAR`, over a^2."""
    total = iv.mpf(0)
    edges = [FAR * (j / cells + (j / cells) ** 4) / 2 for j in range(cells + 1)]
    for start, end in pairwise(map(iv.mpf, edges)):
        t = iv.mpf([start, end])
        if start > 2 and (a * start).a > 2.4:
            total += plain_gap(a, t) * iv.log(end / start) / a**2
        else:
            integral_of_t_g = iv.exp(-(start**2) / 2) - iv.exp(-(end**2) / 2)
            total += near_gap(a, t) * integral_of_t_g
    return total


def decay(c: Interval, a: Interval) -> Interval:
    """At least exp(-c / a^2) / a^2, which rises until a^2 = c."""
    if (a**2).b < c.a:
        return iv.exp(-c / a.b**2) / a.b**2
    return iv.exp(-c / a**2) / a**2


def far_integral(a: Interval) -> Interval:
    """The same from `FAR` on, where |psi| = exp(-9 b^2 / (2 a^2 (1 + b^2))) / (1 + b^2)^(1/4)."""
    T = iv.mpf(FAR)
    # While b <= 1, |psi - h| <= b^2 (t^2 / 2 + 1 / 4) exp(-t^2 / 4).
    total = (T**2 + 4.5) / 9 * iv.exp(-(T**2) / 4)
    # Later it is at most g + |psi|, and t is past both T and 3 / a.
    total += iv.exp(-(T**2) / 4) / T**2 * decay(iv.mpf(9) / 4, a)
    start = max((a * T / 3).a, iv.mpf(1))
    for _ in range(120):
        end = (start * 1.03).a
        integral = 2 * (1 / iv.sqrt(start) - 1 / iv.sqrt(end)) / iv.sqrt(iv.sqrt(1 + 1 / end**2))
        total += decay(4.5 / (1 + 1 / start**2), a) * integral
        start = end
    return total + decay(4.5 / (1 + 1 / start**2), a) * 2 / iv.sqrt(start)


def straightening(a: Interval) -> Interval:
    """At least Phi(-z) / a^2 for z = 3 / a, by Sampford's bound on Mills's ratio."""
    z = 3 / a.b
    mills = 4 / (3 * z + iv.sqrt(z**2 + 8))
    return decay(iv.mpf(4.5), a) * mills / iv.sqrt(2 * iv.pi)


def misfit_holds_on(start: float, end: float, cells: int, scale: float = 1) -> bool:
    """Whether `scale` times the misfit covers every skewness from `start` to `end`."""
    a = iv.mpf([start, end])
    needed = (near_integral(a, cells) + far_integral(a)) / iv.pi + straightening(a)
    least = iv.mpf(max(start, 1e-9))  # misfit(a) / a^2 rises, but by under 1e-18 up to here
    allowed = scale * misfit(least) / least**2 - 1e-18
    return bool(needed.b < allowed.a)


def misfit_holds() -> bool:
    """Step through the skewness. There is least room near 0, so the cells are finest there."""
    start = 0.0
    step = 0.02
    while start < LAST_SKEWNESS:
        cells = 1500 if start < 0.2 else 500
        if misfit_holds_on(start, start + step, cells):
            start += step
            step *= 1.15
        elif step > 1e-4:
            step /= 1.6
        else:
            return False
    return bool(misfit(iv.mpf(LAST_SKEWNESS)).a > 1)


FACTS = {
    f"|k(u) - exp(-i pi u)| <= {KERNEL_ERROR} u^2": kernel_error_holds,
    f"|k(u)| <= {KERNEL_PEAK} up to u = 1/4": kernel_peak_holds,
    "|k(u)| falls from u = 1/4": kernel_falls,
    "The misfit covers its integral and the straightened end": misfit_holds,
}

if __name__ == "__main__":
    for fact, holds in FACTS.items():
        if not holds():
            raise SystemExit(f"NOT PROVED: {fact}")
        print(f"Proved: {fact}", flush=True)
