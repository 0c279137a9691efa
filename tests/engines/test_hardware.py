"""All that can be shown about GPUs without one."""

import json
import os
import subprocess
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import jax
import jax.export
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxflood as jf
from jaxflood.analyses.allocation import closed_form
from jaxflood.analyses.sensitivity import perturbations
from jaxflood.engines import trust
from jaxflood.engines.analytic import kernels as analytic
from jaxflood.engines.choose import choose_method
from jaxflood.engines.request import Request
from jaxflood.engines.sampling import kernels
from jaxflood.engines.sampling.engine import SamplingEngine
from jaxflood.numerics.hardware import Hardware
from jaxflood.summary import tiles
from jaxflood.summary.layout import padded_size
from tests.portfolios import AWKWARD, columns, synthetic, table
from tests.versions import enable_x64

OPTIONS = {"return_periods": [2, 5, 20, 50, 200], "tvar": True}
FAST = ["analytic", "direct", "sir"]
KERNELS = [
    (tiles, "octave_kernel"),
    (tiles, "sum_kernel"),
    (kernels, "losses_kernel"),
    (kernels, "years_kernel"),
    (trust, "survival"),
    (perturbations, "add_rows"),
    (analytic, "survival_kernel"),
    (analytic, "count_kernel"),
    (closed_form, "backward"),
    (closed_form, "by_row"),
]


def pretend(monkeypatch, **changes):
    hardware = replace(Hardware.current(), **changes)
    monkeypatch.setattr(Hardware, "current", lambda: hardware)


def watch(monkeypatch, module, name, before):
    kernel = getattr(module, name)

    def watched(*args, **kwargs):
        before(kernel, args, kwargs)
        return kernel(*args, **kwargs)

    monkeypatch.setattr(module, name, watched)


def assert_same(found, expected, rtol):
    for name, values in expected.items():
        assert_allclose(found[name], values, rtol=rtol, err_msg=name)


def test_the_accelerator_route_gives_the_same_results_and_lowers_for_cuda(monkeypatch):
    model = synthetic()

    def everything():
        runs = [{"method": method} for method in FAST] + [{"method": "direct", "curve": "oep"}]
        found = [columns(jf.return_levels(model, **run, **OPTIONS)) for run in runs]
        study = jf.sensitivity(model, scenarios=["P4"], perturbations=3)
        found.append({"median": study.to_frame()["median_upper"].to_numpy()})
        return [*found, {"contribution": jf.allocate(model).to_frame()["contribution"].to_numpy()}]

    on_cpu, lowered = everything(), {}

    def export(label, kernel, args, kwargs):
        key = label, str(kwargs), str(jax.tree.structure(args))
        if key not in lowered:
            lowered[key] = jax.export.export(kernel, platforms=["cuda"])(*args, **kwargs)

    pretend(monkeypatch, accelerator=True, memory=2**33)
    for module, name in KERNELS:
        watch(monkeypatch, module, name, partial(export, (module, name)))
    for found, expected in zip(everything(), on_cpu, strict=True):
        assert_same(found, expected, 1e-9)
    assert {key[0] for key in lowered} == set(KERNELS)
    for exported in lowered.values():
        assert exported.platforms == ("cuda",)
        assert "callback" not in exported.mlir_module()


@pytest.mark.parametrize("method", ["direct", "sir"])
def test_sampling_is_one_batch_if_it_fits_and_splitting_changes_nothing(method, monkeypatch):
    calls, summary = [], jf.summarise(synthetic())
    watch(monkeypatch, kernels, "losses_kernel", lambda *_: calls.append(1))
    run = partial(jf.return_levels, summary, method=method, replicates=2000, **OPTIONS)
    whole = columns(run())
    assert len(calls) == 1
    engine, _ = choose_method(summary, Request(method=method))
    pretend(monkeypatch, memory=1024 * 1000 * engine.bytes_per_draw)
    assert_same(columns(run()), whole, 1e-12)
    assert len(calls) == 3


@pytest.mark.parametrize("method", ["direct", "sir"])
def test_only_ranked_losses_leave_an_accelerator(method, monkeypatch):
    """Inside the guard, only an explicit `device_put` or `device_get` can move data."""
    summary, moved = jf.summarise(synthetic()), []
    pretend(monkeypatch, accelerator=True, memory=2**33)
    sample, device_get = SamplingEngine.sample, jax.device_get

    def guarded(*args):
        with jax.transfer_guard("disallow"):
            return sample(*args)

    def counted(tree):
        moved.append(sum(x.size for x in jax.tree.leaves(tree)))
        return device_get(tree)

    monkeypatch.setattr(SamplingEngine, "sample", guarded)
    monkeypatch.setattr(jax, "device_get", counted)
    jf.return_levels(summary, method=method, **OPTIONS)
    assert len(moved) == 2  # the samples, and the estimates
    assert max(moved) <= 2 * 1000 * 2 * 5 + 1024


@pytest.mark.parametrize("method", FAST)
def test_float32_is_close_to_float64(method):
    models = {name: table(200, **rows) for name, rows in AWKWARD.items()}
    models |= {"sparse": synthetic(100), "small": synthetic(), "standard": synthetic(100_000, 1000)}
    for case, model in models.items():
        run = partial(jf.return_levels, jf.summarise(model), method=method, **OPTIONS)
        double, single = columns(run()), columns(run(precision="float32"))
        for name, values in double.items():
            # In float32 `sharp` adds its rounding outwards, which a flat tail magnifies.
            bounded = name.startswith(("mean", "median", "interval")) and method == "analytic"
            outwards = (single[name] - values) * (1 if name.endswith("upper") else -1)
            allowed = np.where(bounded & (outwards > 0), 1e-3, 1e-4) * values
            assert np.all(np.abs(outwards) <= allowed), f"{case}: {name}"


def test_four_devices_give_the_result_of_one():
    script = f"""
import json, jax, jaxflood as jf
from jaxflood.engines.analytic import kernels as analytic
from jaxflood.engines.sampling import kernels
from tests.portfolios import synthetic
used = set()
def watch(module, name):
    kernel = getattr(module, name)
    def watched(*args, **kwargs):
        found = kernel(*args, **kwargs)
        shards = jax.tree.leaves(found)[0].addressable_shards
        used.add(len({{str(shard.index) for shard in shards}}))
        return found
    setattr(module, name, watched)
watch(analytic, "survival_kernel"), watch(analytic, "count_kernel"), watch(kernels, "losses_kernel")
found = [jf.return_levels(synthetic(), method=m, replicates=2000, **{OPTIONS}) for m in {FAST}]
print(json.dumps([sorted(used), [result.levels for result in found]]))
"""
    done = subprocess.run(
        [sys.executable, "-c", script],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    shards, found = json.loads(done.stdout)
    assert shards == [4]
    for method, levels in zip(FAST, found, strict=True):
        alone = jf.return_levels(synthetic(), method=method, replicates=2000, **OPTIONS)
        assert levels == [pytest.approx(row, rel=1e-12) for row in alone.levels]


def test_the_pass_runs_on_the_chosen_device_with_the_same_sums():
    script = """
import jax, jaxflood as jf
from jaxflood.summary import tiles
from tests.portfolios import synthetic
kernel, used, first = tiles.sum_kernel, set(), jf.summarise(synthetic())
def watched(*args):
    used.update((found := kernel(*args)).devices())
    return found
tiles.sum_kernel = watched
with jax.default_device(jax.devices()[1]):
    assert jf.summarise(synthetic()).sums.equals(first.sums)
assert used == {jax.devices()[1]}
"""
    env = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    subprocess.run(
        [sys.executable, "-c", script], env=env, cwd=Path(__file__).parents[2], check=True
    )


def test_a_new_portfolio_compiles_nothing():
    jf.return_levels(synthetic())
    sizes = [getattr(module, name)._cache_size() for module, name in KERNELS]
    jf.return_levels(synthetic(700, 900), return_periods=[3, 30], level=0.9)
    assert sizes == [getattr(module, name)._cache_size() for module, name in KERNELS]


def test_padding_wastes_at_most_a_third():
    n = np.arange(1024, 200_000, 37)
    padded = np.array([padded_size(int(x)) for x in n])
    assert np.all((n <= padded) & (padded <= n * 4 / 3) & (padded % 256 == 0))
    assert len(set(padded)) == 1 + 3 * 8  # three sizes for each doubling


def test_a_run_leaves_the_precision_setting_alone():
    result = jf.return_levels(synthetic())
    assert jax.numpy.zeros(1).dtype == np.float32
    with enable_x64(True):
        assert jf.return_levels(synthetic()).levels == result.levels
