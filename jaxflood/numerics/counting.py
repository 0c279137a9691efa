"""The law of N, the number of independent trials that succeed. It is Poisson-binomial.

N stays within a few standard deviations of its mean, so a window of `width` counts holds it. With
w = exp(2 pi i / width), the discrete Fourier transform of its law is

    E w^(jN) = product over trials of 1 + chance (w^j - 1),

and all but the first few frequencies j vanish. The cost is therefore linear in the number of
trials. By Bennett's inequality, N passes an end of the window with chance under 7e-9. Frequency j
is at most exp(-variance (1 - cos(2 pi j / width))), so those left out add under 1e-9. Both are far
smaller when the variance is under 1.
"""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from jaxflood.numerics.arrays import Integer
from jaxflood.numerics.settings import lenient

FREQUENCIES = 24
ERROR = 1e-8  # in a probability
CHUNK = 32  # trials handled at once on a CPU
UNROLL = 8  # a CPU multiplies this many in line six times faster than it reduces them

T = TypeVar("T")
ByPoint = Float[Array, " points"]  # each point has trials of its own
Chances = Float[Array, "trials points"]
Flag = Bool[Array, ""]
Spectrum = Complex[Array, "points frequencies"]


class Count(NamedTuple):
    """What is asked of N, for one rank."""

    mean: ByPoint  # E N
    reaches: ByPoint  # P(N >= rank)
    capped: ByPoint  # E min(N, rank)
    reaches_error: ByPoint  # this and the next bound the errors, apart from rounding
    capped_error: ByPoint


class CountMoments(NamedTuple):
    """Of the number of uncertain trials that succeed."""

    mean: ByPoint
    variance: ByPoint


class _Window(NamedTuple):
    """The counts from `end - width` to `end - 1`. The last `span` of them reach the rank."""

    width: ByPoint
    end: ByPoint
    span: ByPoint

    @property
    def in_doubt(self) -> Bool[Array, " points"]:
        """Whether some counts of the window reach the rank and others do not."""
        return (self.span > 0) & (self.span < self.width)


def fold_chunks(
    step: Callable[[Integer | int, T], T], used: Integer, chunk: int, size: int, init: T
) -> T:
    """Run `step(start, state)` for each chunk of the first `used` rows, out of `size`.

    One chunk needs no loop, so `grad` can pass through it.
    """
    if chunk == size:
        return step(0, init)
    chunks = -(-used // chunk)  # rounded up
    return jax.lax.fori_loop(0, chunks, lambda i, state: step(i * chunk, state), init)


def count(chances: Chances, used: Integer, sure: Integer, rank: Integer, chunk: int) -> Count:
    """Describe N, where `sure` trials are certain and the first `used` of `chances` are not.

    The other chances are 0. Their number must be a multiple of `chunk`, and of `UNROLL`.
    """
    transform = partial(_transform, chances=chances, used=used, chunk=chunk)
    description, _ = count_by_transform(transform, _moments(chances, used, chunk), sure, rank)
    return description


def count_by_transform(
    transform: Callable[[Spectrum, Flag], Spectrum],
    moments: CountMoments,
    sure: Integer,
    rank: Integer,
) -> tuple[Count, Spectrum]:
    """Describe N, where `sure` trials are certain, and give the transform of the others too.

    `transform(turn, is_needed)` is E turn^N for those others, whose count has these `moments`.
    """
    # From here on, N counts only the uncertain trials, of which `need` must succeed.
    need = rank - sure
    mean, variance = moments
    window = _window(mean, variance, need)
    reaches, surplus, spectrum = _tail_sums(transform, window)
    reaches, surplus = _within_bonferroni(reaches, surplus, mean=mean, need=need)

    # Where the whole window is on one side of the rank, the transform is not needed.
    surplus_if_decided = jnp.where(window.span > 0, mean - need, 0)
    surplus = jnp.where(window.in_doubt, surplus, surplus_if_decided)
    reaches = jnp.where(window.in_doubt, reaches, window.span / window.width)

    error = ERROR * jnp.minimum(variance, 1)
    description = Count(
        mean=sure + mean,
        reaches=reaches,
        capped=sure + mean - surplus,  # min(N, rank) = N - max(N - rank, 0)
        reaches_error=error,
        capped_error=error * window.width,
    )
    return description, spectrum


def _moments(chances: Chances, used: Integer, chunk: int) -> CountMoments:
    """The mean and the variance of N: the sums of p and of p (1 - p) over the trials."""

    def add_chunk(start: Integer | int, sums: CountMoments) -> CountMoments:
        p = jax.lax.dynamic_slice_in_dim(chances, start, chunk)
        return CountMoments(
            mean=sums.mean + p.sum(0), variance=sums.variance + (p * (1 - p)).sum(0)
        )

    trials, points = chances.shape
    zeros = jnp.zeros(points, chances.dtype)
    return fold_chunks(
        add_chunk, used=used, chunk=chunk, size=trials, init=CountMoments(zeros, zeros)
    )


def _window(mean: ByPoint, variance: ByPoint, need: Integer) -> _Window:
    """6.5 standard deviations and 4 more counts on each side of the mean. The width is odd."""
    sd = jnp.sqrt(jax.lax.stop_gradient(jnp.maximum(variance, 0)))
    half = jnp.maximum(jnp.ceil(6.5 * sd + 4), FREQUENCIES)
    width = 2 * half + 1
    end = jnp.round(jax.lax.stop_gradient(mean)) + half + 1
    return _Window(width=width, end=end, span=jnp.clip(end - need, 0, width))


def _tail_sums(
    transform: Callable[[Spectrum, Flag], Spectrum], window: _Window
) -> tuple[ByPoint, ByPoint, Spectrum]:
    """P(N >= need) and E max(N - need, 0), by inverting the transform; and the transform.

    P(N = k) is the mean over j of E w^(jN) z^k, with z = w^-j. Over k from need to end - 1,

        plain = sum z^k            = (z^need - z^end) / (1 - z),
        ramp  = sum (k - need) z^k = (z plain - span z^end) / (1 - z).

    Frequency 0 gives span and span (span - 1) / 2. Frequency -j is the conjugate of j.
    """
    width, end, span = window
    angle = 2 * jnp.pi / width
    # w^j, z^need and z^end, in one call so that it compiles once.
    exponents = jnp.stack([jnp.ones_like(end), span - end, -end])
    turn, z_at_need, z_at_end = _turns(angle * exponents)

    spectrum = transform(turn, window.in_doubt.any())

    reciprocal = (1 - turn) / (2 - 2 * turn.real)  # 1 / (1 - z)
    plain = (z_at_need - z_at_end) * reciprocal
    ramp = (turn.conj() * plain - span[:, None] * z_at_end) * reciprocal
    reaches = (span + 2 * (spectrum * plain).real.sum(-1)) / width
    surplus = (span * (span - 1) / 2 + 2 * (spectrum * ramp).real.sum(-1)) / width
    return reaches, surplus, spectrum


def _within_bonferroni(
    reaches: ByPoint, surplus: ByPoint, mean: ByPoint, need: Integer
) -> tuple[ByPoint, ByPoint]:
    """Remove the rounding noise that a long integral would add up, far out in the tail.

    With pairs = mean^2 / 2: mean - pairs <= P(N >= 1) <= mean, and P(N >= 2), E max(N - 1, 0)
    are at most pairs.
    """
    pairs = jnp.where(need > 0, mean * mean / 2, jnp.inf)
    least = jnp.where(need == 1, jnp.maximum(mean - pairs, 0), 0)
    most = jnp.minimum(jnp.where(need == 1, mean, pairs), 1)
    return jnp.clip(reaches, least, most), jnp.clip(surplus, 0, pairs)


def _turns(angle: Float[Array, "*any"]) -> Complex[Array, "*any frequencies"]:
    """exp(i j angle) for each frequency j, by squaring: sines are slow on a CPU."""
    j = jnp.arange(1, FREQUENCIES + 1)
    base = jax.lax.optimization_barrier(jnp.exp(1j * angle))[..., None]
    power = jnp.ones_like(base)
    for bit in range(FREQUENCIES.bit_length()):
        has_bit = (j >> bit) & 1
        power = jnp.where(has_bit, power * base, power)
        base = base * base
    return power


def _transform(
    turn: Spectrum, is_needed: Flag, chances: Chances, used: Integer, chunk: int
) -> Spectrum:
    """E turn^N, the product over trials of 1 + chance (turn - 1)."""
    trials = len(chances)
    used = jnp.where(is_needed, used, 0)
    if chunk == CHUNK and chunk < trials:  # a loop on a CPU
        chunk = UNROLL

    def multiply_chunk(start: Integer | int, product: Spectrum) -> Spectrum:
        p = jax.lax.dynamic_slice_in_dim(chances, start, chunk)
        return product * product_over_trials(turn - 1, p)

    return fold_chunks(
        multiply_chunk, used=used, chunk=chunk, size=trials, init=jnp.ones_like(turn)
    )


@jax.custom_jvp
@lenient()
def product_over_trials(step: Spectrum, chances: Chances) -> Spectrum:
    """The product over trials of 1 + chance * step. Only the chances are differentiated."""
    groups = jnp.split(chances[..., None], UNROLL)
    factors = (jax.lax.complex(1 + p * step.real, p * step.imag) for p in groups)
    return reduce(operator.mul, factors).prod(0)


@product_over_trials.defjvp
@lenient()
def _product_jvp(
    primals: tuple[Spectrum, Chances], tangents: tuple[Spectrum, Chances]
) -> tuple[Spectrum, Spectrum]:
    """The product times the sum of dp step / (1 + p step).

    This compiles far faster than the product rule. The width is odd, so no factor is 0.
    """
    step, chances = primals
    _, chances_tangent = tangents
    p = chances[..., None]
    dp = chances_tangent[..., None]
    product = product_over_trials(step, chances)

    # As |1 + step| = 1, no complex division is needed.
    weight = dp / (1 + 2 * p * (1 - p) * step.real)
    real = (weight * (1 - 2 * p)).sum(0) * step.real
    imaginary = weight.sum(0) * step.imag
    return product, product * jax.lax.complex(real, imaginary)
