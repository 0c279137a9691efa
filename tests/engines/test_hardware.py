"""All that can be shown about GPUs without one."""

import json
import os
import pkgutil
import re
import subprocess
import sys
import threading
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path

import jax
import jax.export
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxflood as jf
from jaxflood.analyses.allocation import closed_form
from jaxflood.analyses.sensitivity import perturbations
from jaxflood.engines.analytic import kernels as analytic
from jaxflood.engines.choose import choose_method
from jaxflood.engines.request import Request
from jaxflood.engines.sampling import kernels
from jaxflood.engines.sampling.engine import SamplingEngine
from jaxflood.losses import claim_quadrature, node_integrals
from jaxflood.numerics import compiling
from jaxflood.numerics.hardware import Hardware
from jaxflood.numerics.settings import own_settings
from jaxflood.summary import certificates, tiles
from jaxflood.summary.layout import padded_size
from tests.portfolios import AWKWARD, columns, frames, synthetic, table
from tests.versions import enable_x64

OPTIONS = {"return_periods": [2, 5, 20, 50, 200], "tvar": True}
JITTED = type(tiles.sum_kernel)
FAST = ["analytic", "direct", "sir"]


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


class Recorded:
    """A jitted function that notes its calls, unless they are from inside another's."""

    def __init__(self, kernel, calls):
        self.kernel = kernel
        self.calls = calls

    def __call__(self, *args, **kwargs):
        leaves, structure = jax.tree.flatten((args, kwargs))
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            shapes = jax.tree.map(shape_of, (args, kwargs))
            self.calls.setdefault((self.kernel, structure), shapes)
        return self.kernel(*args, **kwargs)

    def __getattr__(self, name):
        return getattr(self.kernel, name)


def shape_of(leaf):
    is_array = isinstance(leaf, jax.Array | np.ndarray | np.generic)
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) if is_array else leaf


def record_kernels(monkeypatch):
    """Note the calls of each jitted function in the package, and of any that is made later."""
    for module in pkgutil.walk_packages(jf.__path__, "jaxflood."):
        if not module.name.startswith(("jaxflood.__main__", "jaxflood.readers")):
            import_module(module.name)
    calls = {}
    modules = [module for name, module in sys.modules.items() if name.startswith("jaxflood.")]
    classes = {x for module in modules for x in vars(module).values() if isinstance(x, type)}
    for owner in (*modules, *(x for x in classes if x.__module__.startswith("jaxflood."))):
        for name, value in list(vars(owner).items()):
            if isinstance(value, JITTED) and isinstance(owner, type):
                monkeypatch.setattr(owner, name, as_method(Recorded(value, calls)))
            elif isinstance(value, JITTED):
                monkeypatch.setattr(owner, name, Recorded(value, calls))
    jit = jax.jit
    monkeypatch.setattr(jax, "jit", lambda f, **options: Recorded(jit(f, **options), calls))
    monkeypatch.setattr(compiling, "unoptimised_options", dict)  # as on a GPU
    return calls


def as_method(function):
    return lambda *args, **kwargs: function(*args, **kwargs)


def test_the_accelerator_route_gives_the_same_results_and_lowers_for_cuda(monkeypatch):
    model = synthetic()
    hazard, portfolio = frames()
    subrisk_value = pl.col("value") / pl.col("subrisks")
    insured = portfolio.with_columns(deductible=subrisk_value / 50, limit=subrisk_value / 2)
    layer = {
        "ReinsType": ["CXL"],
        "InuringPriority": [1],
        "PlacedPercent": [0.9],
        "OccAttachment": [1e5],
        "OccLimit": [4e5],
    }
    runs = [
        *((model, {"method": method}) for method in FAST),
        (model, {"method": "direct", "curve": "oep"}),
        (model, {"reinsurance": pl.DataFrame(layer)}),
        (jf.load(hazard, insured, years=200), {}),
        (jf.load(hazard, portfolio, years=200, correlation=0.2), {"replicates": 100}),
    ]

    def everything():
        found = [columns(jf.return_levels(source, **run, **OPTIONS)) for source, run in runs]
        study = jf.sensitivity(model, scenarios=["P4"], perturbations=3)
        found.append({"median": study.to_frame()["median_upper"].to_numpy()})
        return [*found, {"contribution": jf.allocate(model).to_frame()["contribution"].to_numpy()}]

    with monkeypatch.context() as patch:
        calls = record_kernels(patch)
        on_cpu = everything()
        calls.clear()
        pretend(patch, accelerator=True, memory=2**33)
        for found, expected in zip(everything(), on_cpu, strict=True):
            assert_same(found, expected, 1e-9)

    called = {kernel for kernel, _ in calls}
    assert {tiles.sum_kernel, analytic.law_kernel, kernels.losses_kernel} < called
    for (kernel, _), (args, kwargs) in calls.items():
        with own_settings():
            exported = jax.export.export(kernel, platforms=["cuda"])(*args, **kwargs)
        assert exported.platforms == ("cuda",)
        assert "callback" not in exported.mlir_module(), kernel


def refuse_more_than(monkeypatch, module, name, most, size_of):
    """Make a kernel run out of memory on a batch of more than `most`. Gives the sizes asked for."""
    sizes = []

    def before(_, args, kwargs):
        sizes.append(size_of(*args))
        if sizes[-1] > most:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")

    watch(monkeypatch, module, name, before)
    return sizes


def test_a_full_device_halves_the_analytic_tiles_and_gives_the_same_result(monkeypatch):
    """Tiles this small also cut the years of one block between several calls."""
    summary = jf.summarise(synthetic(100))
    run = partial(jf.return_levels, summary, return_periods=[5, 50], curve="oep", losses=[1e4])
    expected = run()
    full = partial(refuse_more_than, monkeypatch, analytic)
    asked = [
        full("law_kernel", 512, lambda moments, *_: len(moments.mean)),
        full("survival_kernel", 512, lambda _, s, *__: len(s)),
        full("count_kernel", 80, lambda chances, *_: len(chances)),
    ]
    monkeypatch.setattr(compiling, "unoptimised_options", dict)  # so that every call is seen
    halved = run()
    assert_same(columns(halved), columns(expected), 1e-7)
    assert all(min(sizes) < max(sizes) for sizes in asked)
    full("count_kernel", 0, lambda chances, *_: len(chances))
    with pytest.raises(jf.InputError, match="too little memory for the smallest batch of years"):
        run()


@pytest.mark.parametrize("kernel", ["octave_kernel", "sum_kernel"])
def test_a_full_device_halves_the_rows_and_gives_the_same_sums(kernel, monkeypatch):
    expected = jf.summarise(synthetic()).by_year.drop("year").to_numpy()
    sizes = refuse_more_than(monkeypatch, tiles, kernel, 8000, lambda _, rows, *__: len(rows[0]))
    assert_allclose(jf.summarise(synthetic()).by_year.drop("year").to_numpy(), expected, rtol=1e-11)
    assert sorted(set(sizes)) == [7500, 15_000, 30_000, 60_000]


def certified_levels():
    return columns(jf.return_levels(synthetic()))["mean_upper"]


def sums_at_nodes():
    sums = jf.summarise(jf.load(*frames(), years=200, correlation=0.2)).sums
    return sums.select("mean", "variance").to_numpy()


def perturbed_levels():
    study = jf.sensitivity(synthetic(), scenarios=["P4"], perturbations=3)
    return study.to_frame()["median_upper"].to_numpy()


def contributions():
    return jf.allocate(synthetic()).to_frame()["contribution"].to_numpy()


@pytest.mark.parametrize(
    ("run", "module", "kernel", "most", "size_of"),
    [
        (certified_levels, certificates, "kernel", 100, lambda spectrum: len(spectrum.W)),
        (sums_at_nodes, claim_quadrature, "beta_kernel", 1500, lambda rows, _: len(rows.alpha)),
        (sums_at_nodes, node_integrals, "tails_kernel", 1500, lambda score, *_: score.shape[-1]),
        (perturbed_levels, perturbations, "add_rows", 2, lambda _, __, numbers, *___: len(numbers)),
        (contributions, closed_form, "by_row", 5000, lambda _, rows: len(rows.loss)),
    ],
    ids=["certificate", "beta tails", "nodes", "perturbations", "allocation"],
)
def test_a_full_device_halves_each_other_batch(run, module, kernel, most, size_of, monkeypatch):
    expected = run()
    monkeypatch.setattr(compiling, "unoptimised_options", dict)  # so that every call is seen
    sizes = refuse_more_than(monkeypatch, module, kernel, most, size_of)
    assert_allclose(run(), expected, rtol=1e-7)
    assert min(sizes) <= most < max(sizes)
    refuse_more_than(monkeypatch, module, kernel, 0, size_of)
    with pytest.raises(jf.InputError, match="too little memory for the smallest batch"):
        run()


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
    sampling = threading.local()  # the estimate has kernels of its own, on another thread
    pretend(monkeypatch, accelerator=True, memory=2**33)
    sample, device_get = SamplingEngine.sample, jax.device_get

    def guarded(*args, **kwargs):
        sampling.is_on = True
        with jax.transfer_guard("disallow"):
            samples = sample(*args, **kwargs)
        sampling.is_on = False
        return samples

    def counted(tree):
        if getattr(sampling, "is_on", False):
            moved.append(sum(x.size for x in jax.tree.leaves(tree)))
        return device_get(tree)

    monkeypatch.setattr(SamplingEngine, "sample", guarded)
    monkeypatch.setattr(jax, "device_get", counted)
    jf.return_levels(summary, method=method, **OPTIONS)
    assert len(moved) == 1
    assert max(moved) <= 2 * 1000 * 2 * 5 + 1024


@pytest.mark.parametrize("method", FAST)
def test_float32_is_close_to_float64(method):
    models = {name: table(200, **rows) for name, rows in AWKWARD.items()}
    models |= {"sparse": synthetic(100), "small": synthetic(), "standard": synthetic(100_000, 1000)}
    for case, model in models.items():
        run = partial(jf.return_levels, jf.summarise(model), method=method, **OPTIONS)
        result = run()
        double, single = columns(result), columns(run(precision="float32"))
        errors = result.to_frame()["sampling_error"].to_numpy()
        for name, values in double.items():
            # In float32 `sharp` adds its rounding outwards, which a flat tail magnifies.
            bounded = name.startswith(("mean", "median", "interval")) and method == "analytic"
            outwards = (single[name] - values) * (1 if name.endswith("upper") else -1)
            # A drawn mean's lower end is a difference, which rounds as the mean itself does.
            margin = 3 * errors if name == "mean_lower" else 0
            allowed = np.where(bounded & (outwards > 0), 1e-3, 1e-4) * (values + margin)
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


def test_a_new_portfolio_compiles_nothing(caplog):
    jf.return_levels(synthetic())
    with logging_compiles():
        jf.return_levels(synthetic(700, 900), return_periods=[3, 30], level=0.9)
    assert "Compiling" not in caplog.text


def test_another_curve_or_length_of_catalogue_compiles_nothing(caplog):
    """From summaries, which have no rows to draw."""
    jf.return_levels(jf.summarise(synthetic()))
    with logging_compiles():
        longer = jf.summarise(synthetic(700, 2500))
        jf.return_levels(longer, curve="both", tvar=True, return_periods=[50], losses=[1e4])
        jax.jit(lambda x: x)(0)  # to show that the log works
    compiled = set(re.findall(r"Compiling (?:jit\()?([\w<>]+)", caplog.text))
    assert compiled == {"<lambda>"}


@contextmanager
def logging_compiles():
    """On every thread, unlike `jax.log_compiles`."""
    jax.config.update("jax_log_compiles", True)
    try:
        yield
    finally:
        jax.config.update("jax_log_compiles", False)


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
