"""The pure functions under a deductible and a limit: values, gradients, precision and lowering."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxflood as jf
from jaxflood.financial.rule import Rule
from jaxflood.losses.base import LossModel
from tests.losses.test_mixture import MIXTURE, POLICIES, under

NAMES = ("probability", "value", "subrisks", "damage_mean", "spread", "deductible", "limit")
ROWS = np.array(
    [
        (0.3, 200, 2, 0.2, 0.25, 5, 40),
        (0.3, 200, 2, 0.05, 0.4, 2, np.inf),
        (0.9, 200, 2, 0.8, 0.3, 30, 200),
        # The recurrence cannot serve a thin layer, narrow damage, or tiny shapes.
        (0.5, 200, 2, 0.3, 0.2, 30, 1e-2),
        (0.5, 200, 2, 0.3, 1e-5, 30, 10),
        (0.5, 200, 2, 1e-5, 0.5, 1, 50),
        # Nothing is paid.
        (0.5, 200, 2, 0.3, 0.2, 120, 10),
        # These can move only one way in the deductible, or in the spread.
        (0.5, 200, 2, 0.05, 0.4, 0, np.inf),
        (0.5, 200, 2, 0.3, 0, 10, 50),
        (0.5, 200, 2, 0.3, 0, 10, 15),
        (0.5, 200, 2, 0.3, 1, 10, 50),
    ]
)
COLUMNS = dict(zip(NAMES, ROWS.T, strict=True))


def host_terms(columns):
    return np.array(jf.beta_terms(**columns))


def test_numpy_arrays_give_numpy_arrays_even_under_jit():
    def shifted_mean(shift):
        terms = jf.beta_terms(0.5, 100, 1, np.full((2, 1), 0.5), 1 / 3, deductible=[20, 0, 100])
        assert type(terms.mean) is np.ndarray
        return shift + terms.mean

    assert_allclose(jax.jit(shifted_mean)(0.0), [[16, 25, 0]] * 2, rtol=1e-13)
    assert jf.beta_terms(0.5, 100, 1, 0.5, 1 / 3, limit=50).mean == pytest.approx(18.75)
    with pytest.raises(jf.InputError, match="broadcast"):
        jf.beta_terms(0.5, np.ones(2), 1, 0.5, 0.2, limit=np.ones(3))


@pytest.mark.parametrize("name", NAMES)
def test_a_nan_shows(name):
    row = dict(zip(NAMES, ROWS[0], strict=True))
    assert np.isnan(jf.beta_terms(**row | {name: np.nan}).mean)


@pytest.mark.slow
def test_values_and_gradients_in_every_argument():
    @jax.jit
    def terms_and_gradients(columns):
        terms, pull_back = jax.vjp(lambda columns: jnp.stack(jf.beta_terms(**columns)), columns)
        one_field_each = jnp.broadcast_to(jnp.eye(8)[..., None], (8, *terms.shape))
        return terms, jax.vmap(pull_back)(one_field_each)[0]

    terms, gradients = jax.device_get(terms_and_gradients(COLUMNS))
    assert_allclose(terms, host_terms(COLUMNS), rtol=1e-10)
    for name, column in COLUMNS.items():
        assert np.isfinite(gradients[name]).all()
        moves = np.isfinite(column) & (column > 0) & (column != 1)
        step = np.where(moves, 1e-6 * column, 0)
        up, down = (host_terms(COLUMNS | {name: column + sign * step}) for sign in (1, -1))
        error = abs(gradients[name] * step - (up - down) / 2)
        assert np.all(error <= 1e-6 * abs(up - down) + 1e-12 * abs(terms)), name

    # The first unit of a deductible is taken off every claim, though the density is infinite there.
    assert jf.Terms(*gradients["deductible"]).mean[7] == pytest.approx(-0.5)
    assert jf.Terms(*gradients["limit"]).mean[7] == 0
    assert jf.Terms(*gradients["spread"]).variance[8:10] == pytest.approx([0.5 * 2100, 0])


@pytest.mark.slow
def test_float32_keeps_its_digits_under_vmap():
    rng = np.random.default_rng(0)
    ranges = {"damage_mean": (-3, -0.01), "spread": (-3, -0.01), "deductible": (-5, -0.5)}
    columns = {name: 10 ** rng.uniform(*ends, (2, 150)) for name, ends in ranges.items()}
    columns["limit"] = 10 ** rng.uniform(-4, 0.3, (2, 150))
    columns = {name: column.astype(np.float32) for name, column in columns.items()}

    def terms_of(columns):
        return jf.beta_terms(0.5, 1, 1, **columns)

    single = jax.jit(jax.vmap(terms_of))(columns)
    double = terms_of(columns)
    assert {field.dtype for field in single} == {np.dtype("float32")}
    for name in "mean", "variance", "fourth", "chance":
        assert_allclose(getattr(single, name), getattr(double, name), rtol=3e-4, atol=1e-30)


def paid_for_depths(arguments):
    terms = jf.depth_terms(**arguments, curve_depth=[0, 1, 3], subrisks=2)
    return (terms.mean + terms.variance + terms.third + terms.fourth).sum()


DEPTHS = {
    "depth": np.array([[0.2, 1.4], [-1, 2.5], [0.7, 4]]),
    "value": np.array([2.0, 3, 4]),
    "curve_mean": np.array([0, 0.3, 0.7]),
    "curve_sd": np.array([0, 0.15, 0.2]),
    "probability": np.array([0.5, 0.3]),
    "floor_height": np.array(0.1),
    "deductible": np.array([0.1, 0.2, 0.05]),
    "limit": np.array(0.8),
}


def test_depth_terms_apply_the_policy_to_each_depth():
    terms = jf.depth_terms(
        [[0.2, 3.0]], 100, [0, 4], [0, 1], probability=[0.5, 0.04], deductible=5, limit=60
    )
    assert_allclose([terms.mean, terms.high, terms.chance], [[0.04 * 60], [60], [0.04]])
    assert_allclose(terms.third, 60**3 * 0.04 * 0.96 * 0.92)


@pytest.mark.slow
def test_gradients_through_depths_in_float32():
    single = {name: jnp.asarray(array, jnp.float32) for name, array in DEPTHS.items()}
    gradients = jax.jit(jax.grad(paid_for_depths))(single)
    for name, array in DEPTHS.items():
        step = 1e-6 * array * np.random.default_rng(0).uniform(0.5, 1, array.shape)
        up, down = (paid_for_depths(DEPTHS | {name: array + sign * step}) for sign in (1, -1))
        assert np.vdot(gradients[name], step) == pytest.approx((up - down) / 2, rel=1e-3), name


@pytest.mark.slow
def test_gradients_lower_for_cuda_with_no_callback():
    traced = jax.jit(jax.value_and_grad(paid_for_depths)).trace(DEPTHS)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert "custom_call" not in text


@pytest.mark.slow
@pytest.mark.parametrize("policy", POLICIES)
def test_damage_slopes_match_differences(policy):
    losses = under(policy)
    by_differences = np.array(LossModel.damage_slopes(losses))
    tolerance = 1e-6 * (abs(by_differences) + abs(np.array(losses.terms())))
    assert np.all(abs(np.array(losses.damage_slopes()) - by_differences) <= tolerance)


@pytest.mark.slow
def test_damage_slopes_of_a_thin_layer():
    thin = Rule(deductible=25.0, limit=1e-3)
    by_differences = LossModel.damage_slopes(MIXTURE, thin)
    assert_allclose(MIXTURE.damage_slopes(thin), by_differences, rtol=1e-5, atol=1e-20)
