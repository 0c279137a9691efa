"""The user's JAX settings change nothing."""

import threading
from contextlib import ExitStack
from functools import cache, partial

import chex
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxflood as jf
from jaxflood.numerics.settings import run_in_threads
from tests.portfolios import synthetic


def mesh():
    explicit = (jax.sharding.AxisType.Explicit,)
    return jax.set_mesh(jax.make_mesh((1,), ("mine",), axis_types=explicit))


SETTINGS = {
    "rank promotion": partial(jax.numpy_rank_promotion, "raise"),
    "dtype promotion": partial(jax.numpy_dtype_promotion, "strict"),
    "transfer guard": partial(jax.transfer_guard, "disallow"),
    "mesh": mesh,
    "rbg": partial(jax.default_prng_impl, "rbg"),
    "unsafe_rbg": partial(jax.default_prng_impl, "unsafe_rbg"),
    "older threefry": partial(jax.threefry_partitionable, False),
    "NaN checks": partial(jax.debug_nans, True),
    "matmul precision": partial(jax.default_matmul_precision, "bfloat16"),
}
TERMS = jf.beta_terms(np.full(64, 0.3), np.linspace(1e5, 9e5, 64), 20.0, 0.1, 0.3)
YEAR = np.arange(64) % 8


def analyses():
    model, options = synthetic(), {"return_periods": [2, 5, 20, 50, 200], "tvar": True}
    methods = ("analytic", "direct", "sir")
    return [
        *(jf.return_levels(model, method=method, **options).to_dict() for method in methods),
        jf.sensitivity(model, scenarios=["P4"], perturbations=3).to_dict(),
        jf.allocate(model, by="region").to_dict(),
    ]


@cache
def usual():
    return analyses()


@pytest.mark.parametrize("name", SETTINGS)
def test_a_setting_changes_no_analysis(name):
    expected = usual()
    with SETTINGS[name]():
        assert analyses() == expected


def test_the_pure_functions_work_under_every_setting_at_once():
    def everything():
        stats = jf.bounds.statistics([1.0, 2.0], [3, 5], -1.0)
        terms = jf.beta_terms(jax.device_put(np.float32(0.3)), np.array([1e5, 2e5]), 3, 0.1, 0.3)
        found = [jf.bounds.b1([[0.5], [1]], stats), jf.derivatives.density(0.5, stats, "B2")]
        found += [jf.lambertw([0, 1]), jf.wrightomega(2), jf.f_k(2, 0.5), terms.variance]
        found.append(jf.estimate_level(TERMS, YEAR, years=8, return_period=4))
        return np.hstack([x.ravel() for x in jax.device_get(found)])

    expected = everything()
    with ExitStack() as stack:
        for name in ("rank promotion", "dtype promotion", "transfer guard", "mesh", "unsafe_rbg"):
            stack.enter_context(SETTINGS[name]())
        assert_allclose(everything(), expected, rtol=1e-6)


def test_every_thread_has_our_settings():
    def seen():
        return threading.get_ident(), jax.numpy.zeros(1).dtype, jax.config.jax_numpy_rank_promotion

    _, (thread, *others) = run_in_threads([seen, seen])
    assert thread != threading.get_ident()
    assert others == [np.float64, "allow"]


class TestWithAndWithoutJit(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_special_functions(self):
        x = np.array([0.5, 3.0], np.float32)
        w = np.asarray(self.variant(jf.lambertw)(x))
        assert_allclose(w * np.exp(w), x, rtol=1e-6)
        assert_allclose(self.variant(jf.wrightomega)(np.log(x)), w, rtol=1e-6)
        assert_allclose(self.variant(partial(jf.f_k, 1))(x), np.expm1(x) / x, rtol=1e-6)

    @chex.variants(with_jit=True, without_jit=True)
    def test_a_bound(self):
        def bound(t, variance):
            return jf.bounds.bernstein(t, jf.bounds.statistics(variance, 3.0))

        assert_allclose(self.variant(bound)(1.0, np.array([1.0, 3.0])), -1 / 6, rtol=1e-6)

    @chex.variants(with_jit=True, without_jit=True)
    def test_derivatives(self):
        def slope(t, variance):  # with equal upper ends, lambda is log(1 + t c / v) / c
            return jf.derivatives.dlambda_dt(t, jf.bounds.statistics(variance, 3.0))

        assert_allclose(self.variant(slope)(1.0, np.array([1.0, 3.0])), 1 / 5, rtol=1e-5)
        assert_allclose(self.variant(jf.derivatives.df2_du)(0.0), 1 / 6, rtol=1e-6)
        assert_allclose(self.variant(jf.derivatives.dlambertw_dx)(np.e), 0.5 / np.e, rtol=1e-6)

    @chex.variants(with_jit=True, without_jit=True)
    def test_the_level_of_fixed_losses(self):
        def level(value):
            terms = jf.beta_terms(1.0, value, 1, 0.5, 0.0)
            return jf.estimate_level(terms, YEAR, years=8, return_period=4)

        assert_allclose(self.variant(level)(YEAR + 1.0), 8 * 7 * 0.5, rtol=1e-5)


@pytest.mark.parametrize(
    "call",
    [
        lambda: jf.beta_terms(np.ones(3), np.ones(4), 1, 0.1, 0.3),
        lambda: jf.estimate_level(TERMS, YEAR[:5], years=8, return_period=4),
        lambda: jf.estimate_level(TERMS, YEAR.reshape(8, 8), years=8, return_period=4),
        lambda: jf.bounds.b1(np.ones(3), jf.bounds.statistics(np.ones((2, 5)), 1.0)),
    ],
)
def test_shapes_that_do_not_fit_are_named(call):
    with pytest.raises(jf.InputError, match="must broadcast"):
        call()
