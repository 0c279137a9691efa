"""The pure functions, against exact laws, the engines and finite differences."""

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import binom

import jaxflood as jf
from tests.versions import enable_x64

YEARS = 8
EVENT = np.arange(48) // 3  # three terms in each event, and two events in each year
YEAR = EVENT // 2
VALUE = np.random.default_rng(0).uniform(2e8, 9e8, 48)
REPLICATES = 400
QUICKLY = {"xla_backend_optimization_level": 0}  # compiling is nearly all of the cost here


def book(probability=0.3, scale=1.0):
    return jf.beta_terms(probability, VALUE * scale, 200, 0.2, 0.3)


def coins(count, probability, size):
    """Each of `count` subrisks loses `size` or nothing."""
    return jf.beta_terms(probability, count * size, count, 1.0, 0.0)


def central_difference(function, point, direction, step=1e-6):
    def moved(by):
        return function(jax.tree.map(lambda x, dx: x + by * dx, point, direction))

    return (moved(step) - moved(-step)) / (2 * step)


def assert_gradient(function, point, rtol=1e-4):
    """Reverse mode against central differences, in each entry of `point`."""
    both = jax.jit(jax.value_and_grad(function), compiler_options=QUICKLY)
    point = np.array(point)
    _, gradient = both(point)
    expected = [central_difference(lambda x: both(x)[0], point, dx) for dx in np.diag(point)]
    assert np.all(np.abs(expected) > 0)
    assert_allclose(gradient * point, expected, rtol=rtol)


@pytest.mark.parametrize("bound", ["b2", "hoeffding"])
def test_the_quantile_inverts_its_bound(bound):
    stats = jf.bounds.statistics(VALUE**2 * 0.09, VALUE * 0.9, -VALUE * 0.1)
    chance = np.array([0.9, 0.01, 1e-12, 1, 0, -1, 2])
    t = np.asarray(jf.bounds.quantile(chance, stats, bound))
    assert_allclose(np.exp(48 * getattr(jf.bounds, bound)(t[:3], stats)), chance[:3], rtol=1e-9)
    assert_array_equal(t[3:], [0, np.inf, np.nan, np.nan])


def test_the_gradient_of_the_quantile():
    def quantile(point):
        chance, p = point
        stats = jf.bounds.statistics(VALUE**2 * p * (1 - p), VALUE * (1 - p))
        return jf.bounds.quantile(chance, stats)

    assert_gradient(quantile, [0.01, 0.1])


@pytest.mark.parametrize("x64", [True, False])
def test_tail_bounds_hold_the_binomial_law(x64):
    """Each case is 2^15 like rows, which a plain sum in float32 would get wrong."""
    rows, size = 2**15, 2.0**21
    with enable_x64(x64):
        for count, p in (1, 1e-12), (1, 1e-4), (1, 0.3), (1000, 0.9), (1, 1 - 2.0**-16):
            n = rows * count
            sd = (n * p * (1 - p)) ** 0.5
            claims = np.floor(n * p + sd * np.linspace(-8, 8, 65)).clip(0, n - 1)
            x = np.float32(np.r_[claims, claims + 0.99, -1, 1.01 * n] * size)
            lower, upper = jf.tail_bounds(coins(count, np.full(rows, p), size), x)
            exact = binom.sf(np.floor(x.astype(float) / size), n, p)
            assert lower.dtype == ("float64" if x64 else "float32")
            assert np.all(np.asarray(lower) <= exact)
            assert np.all(np.asarray(upper) >= exact)
            assert_array_equal([lower[-2:], upper[-2:]], [[1, 0], [1, 0]])
            if sd > 50:
                assert np.max(upper - lower) < 0.02


def test_the_gradient_of_the_tail_bounds():
    def chances(point):
        probability, scale, x = point
        lower, upper = jf.tail_bounds(book(probability, scale), x * jnp.array([0.5, 1, 1.05, 2]))
        return lower.sum() + 2 * upper.sum()

    assert_gradient(chances, [0.3, 1.0, 0.061 * VALUE.sum()])


def draws(terms, key=0, **options):
    key = jax.random.key(key) if isinstance(key, int) else key
    return jf.sample_years(key, terms, YEAR, years=YEARS + 1, replicates=REPLICATES, **options)


@pytest.mark.parametrize(("method", "bound"), [("direct", "sharp"), ("sir", "b2")])
def test_the_draws_follow_the_engines_laws(method, bound):
    with enable_x64(False):
        lower, upper = draws(book(), method=method)
        assert_array_equal(lower, draws(book(), jax.random.PRNGKey(0), method=method).lower)
        assert lower.shape == upper.shape == (REPLICATES, YEARS + 1)
        assert lower.dtype == "float32"
        assert not upper[:, -1].any()  # a year with no term
        levels = [np.asarray(jf.rank_levels(side, 3)) for side in (lower, upper)]
    model = jf.Model.from_terms(book(), YEAR, years=YEARS + 1)
    (row,) = jf.return_levels(model, bound=bound, return_periods=[3]).levels
    for side, end in zip(levels, ("mean_lower", "mean_upper"), strict=True):
        # Resampling repeats draws, which at most doubles the variance here.
        assert abs(side.mean() - row[end]) < 4 * side.std() * (2 / REPLICATES) ** 0.5


def test_the_gradient_of_the_drawn_levels():
    def level(point):
        lower, upper = draws(book(*point))
        return jf.rank_levels(lower, 2.5).mean() + jf.rank_levels(upper, 3, tvar=True).mean()

    assert_gradient(level, [0.3, 1.0])


def test_rare_and_fixed_losses_have_finite_gradients_in_float32():
    def total(probability):
        terms = jf.beta_terms(probability, 5e7, 1, 0.5, jnp.array([0.3, 0, 0, 0.3, 0]))
        lower, upper = jf.sample_years(jax.random.key(0), terms, np.arange(5), years=6)
        return lower.mean() + upper.mean()

    with enable_x64(False):
        gradient = jax.jit(jax.grad(total), compiler_options=QUICKLY)(
            jnp.array([1e-9, 0.01, 1, 0, 0.5])
        )
    assert np.isfinite(gradient).all()


def test_ranking():
    losses = np.array([[5.0, 1, 9, 3, 7, 0], [1, 2, np.nan, 4, 5, 6]])
    # Periods 6, 3 and 2 are the three largest, and 4 is a third of the way from 3 to 6.
    assert_allclose(jf.rank_levels(losses, [6, 4, 2]), [[9, 7 + 2 / 3, 5], np.full(3, np.nan)])
    assert_allclose(jf.rank_levels(losses[0], [6, 2], tvar=True), [9, 7])
    assert jf.rank_levels(np.float32(losses), 3).dtype == "float32"


def test_the_estimate_of_the_oep_is_that_of_the_engine():
    options = {"years": YEARS, "event": EVENT}
    levels = jf.estimate_level(book(), YEAR, return_period=[2, 5], curve="OEP", **options)
    model = jf.Model.from_terms(book(), YEAR, **options)
    rows = jf.return_levels(model, curve="oep", return_periods=[2, 5]).levels
    assert_allclose(levels, [row["estimate"] for row in rows], rtol=1e-3)


def net(treaties, terms=None, **options):
    options = {"event": EVENT, "key": jax.random.key(1), "replicates": REPLICATES} | options
    return jf.estimate_level(
        terms or book(), YEAR, years=YEARS, return_period=4, treaties=treaties, **options
    )


def test_the_net_level_against_plain_monte_carlo():
    rng = np.random.default_rng(2)
    shape = (REPLICATES, 48, 200)
    claims = (rng.random(shape) < 0.3) * rng.beta(0.2 * 7 / 3, 0.8 * 7 / 3, shape)
    events = (claims.mean(-1) * VALUE).reshape(REPLICATES, YEARS, 2, 3).sum(-1)
    paid = 0.9 * np.minimum((events - 9e7).clip(0, 3e7).sum(-1), 4e7)
    levels = np.sort(events.sum(-1) - paid)[:, -2]

    layer = jf.Treaty(occ_attachment=90_000_000, occ_limit=3e7, agg_limit=4e7, placed=0.9)
    with enable_x64(False):
        level = net([layer])
    assert level.dtype == "float32"
    assert abs(float(level) - levels.mean()) < 4 * levels.std() * (2 / REPLICATES) ** 0.5


def test_the_gradient_in_a_treatys_amounts():
    def level(point):
        probability, *amounts = point
        return net([jf.Treaty(*amounts)], book(probability), tvar=True)

    assert_gradient(level, [0.3, 8e7, 3e7, 5e6, 4.5e7, 0.9, 0.8], rtol=1e-3)


def test_traced_treaties_pay_as_known_ones_do():
    """The second has no occurrence terms, which cannot be seen once it is traced."""
    fixed = jf.beta_terms(1.0, VALUE, 1, 0.1, 0.0)
    first = jf.Treaty(occ_attachment=1e8, agg_limit=2e7)
    second = jf.Treaty(agg_attachment=2e8, placed=0.5, priority=2)
    events = 0.1 * VALUE.reshape(YEARS, 2, 3).sum(-1)
    left = events.sum(-1) - np.minimum((events - 1e8).clip(0).sum(-1), 2e7)
    expected = np.sort(left - (left - 2e8).clip(0) / 2)[-2]

    level = jax.jit(lambda treaties: net(treaties, fixed))
    assert_allclose(level([first, second]), expected, rtol=1e-12)
    in_sequence = [first, jf.Treaty(occ_attachment=1.1e8, priority=2)]
    assert_allclose(level(in_sequence), net(in_sequence, fixed), rtol=1e-12)
    assert np.isnan(level([jax.tree.map(lambda amount: -amount, first), second]))


def everything(key, probability, year, treaty):
    terms = book(probability)
    options = {"years": YEARS, "event": EVENT, "return_period": [2, 4]}
    return (
        jf.bounds.quantile(probability, jf.bounds.statistics(terms.variance, terms.high)),
        jf.tail_bounds(terms, 1e9),
        jf.sample_years(key, terms, year, years=YEARS, replicates=4),
        jf.sample_years(key, terms, year, years=YEARS, replicates=4, method="sir"),
        jf.estimate_level(terms, year, curve="oep", **options),
        jf.estimate_level(terms, year, treaties=[treaty], key=key, **options),
    )


def test_everything_maps_and_lowers_for_cuda_in_its_inputs_dtype():
    keys = jax.random.split(jax.random.PRNGKey(0), 3)
    mapped = jax.jit(jax.vmap(everything, in_axes=(0, 0, None, None)))
    with enable_x64(False):
        exported = jax.export.export(mapped, platforms=["cuda"])(
            keys, jnp.array([0.1, 0.2, 0.3]), YEAR, jf.Treaty(occ_attachment=1e8)
        )
    assert "callback" not in exported.mlir_module()
    assert {(out.shape[0], out.dtype.name) for out in exported.out_avals} == {(3, "float32")}


def test_traced_years_that_are_counted_from_one_give_nan():
    def upper(year):
        return jf.sample_years(jax.random.key(0), book(), year, years=YEARS, bound="hoeffding")[1]

    right, wrong = jax.vmap(upper)(np.stack([YEAR, YEAR + 1]))
    assert np.isfinite(right).all()
    assert np.isnan(wrong).all()


def through_return_levels(probability):
    return jf.return_levels(jf.Model.from_terms(book(probability), YEAR, years=YEARS))


def estimate(year=YEAR, terms=None, **options):
    return jf.estimate_level(terms or book(), year, years=YEARS, **{"return_period": 4} | options)


def model():
    return jf.Model.from_terms(book(), YEAR, years=YEARS)


MISTAKES = {
    r"count from 0.*Pass year - 1": lambda: estimate(YEAR + 1),
    r"year\[42\] is 8": lambda: jf.sample_years(jax.random.key(0), book(), YEAR + 1, years=YEARS),
    r"with years=7": lambda: jf.Model.from_terms(book(), YEAR, years=7),
    "integer positions": lambda: estimate(YEAR / 2),
    "grad, jit and vmap cannot": lambda: jax.grad(through_return_levels)(0.3),
    "through estimate_level": lambda: jax.grad(lambda p: jf.return_levels(model(), level=p))(0.9),
    "return_period cannot be traced": lambda: jax.grad(lambda r: estimate(return_period=r))(4.0),
    "from 1 to the catalogue's 3 years": lambda: jf.rank_levels([1, 2, 3], [4]),
    "need key": lambda: net([jf.Treaty(ceded=0.5)], key=None),
    "must be one key": lambda: jf.sample_years(0, book(), YEAR, years=YEARS),
    "OEP needs event": lambda: estimate(curve="oep"),
    "Event 0 is in year": lambda: estimate(event=EVENT % 2),
    "so it needs event": lambda: jax.grad(lambda a: net([jf.Treaty(a)], event=None))(1.0),
    "day needs event": lambda: estimate(day=YEAR),
    "day must hold a finite number": lambda: net([jf.Treaty(1)], day=YEAR * np.nan),
    "each be a Treaty": lambda: net([{"ceded": 0.5}]),
    "placed must be from 0 to 1, not 90": lambda: jf.Treaty(placed=90),
    "occ_limit must be a number": lambda: jf.Treaty(occ_limit=None),
    "agg_attachment must be": lambda: jf.Treaty(agg_attachment=np.nan),
    "priority must be": lambda: jf.Treaty(priority=1.5),
    "With method sir, bound": lambda: draws(book(), method="sir", bound="sharp"),
    r"terms.variance\[0\]": lambda: jf.tail_bounds(book()._replace(variance=1e30), 1.0),
    r"terms.chance\[0\]": lambda: jf.tail_bounds(book()._replace(chance=0.0), 1.0),
    "cannot be negative": lambda: jf.Model.from_terms(book().moved(-1.0), YEAR, years=YEARS),
    "only their moments": lambda: jf.return_levels(model(), method="standard"),
    "no damage ratios": lambda: jf.allocate(model(), return_period=4),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(jf.InputError, match=message):
        MISTAKES[message]()


def test_a_model_from_terms_answers_with_a_warning_where_claims_are_few():
    terms = jf.beta_terms(0.05, VALUE, 1, 0.2, 0.3)
    model = jf.Model.from_terms(terms, YEAR, years=YEARS)
    assert jf.summarise(model).aal == pytest.approx(0.01 * VALUE.sum() / YEARS)
    result = jf.return_levels(model, return_periods=[4])
    assert any("too few claims" in warning for warning in result.warnings)
    (row,) = result.levels
    assert row["mean_lower"] <= row["estimate"] <= row["mean_upper"]
