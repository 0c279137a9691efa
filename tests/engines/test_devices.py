"""Devices that are absent, unfit, unlike or full, by stand-ins."""

from dataclasses import replace
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxflood as jf
from jaxflood.engines.sampling import kernels, sir
from jaxflood.engines.sampling.memory import in_batches
from jaxflood.laws.base import envelope
from jaxflood.numerics.hardware import Hardware
from jaxflood.numerics.settings import own_settings
from jaxflood.summary.moments import Moments
from tests.portfolios import synthetic


def device(platform, kind, free=0):
    stats = {"bytes_limit": free}
    return SimpleNamespace(platform=platform, device_kind=kind, memory_stats=lambda: stats)


def plug_in(monkeypatch, *devices):
    real = jax.local_devices
    monkeypatch.setattr(
        jax, "local_devices", lambda backend=None: real(backend=backend) if backend else devices
    )


def test_a_platform_that_does_not_start(monkeypatch):
    def as_cuda_without_a_gpu(backend):
        raise AssertionError

    model = synthetic()
    monkeypatch.setattr(jax, "local_devices", as_cuda_without_a_gpu)
    for call in (jf.summarise, jf.return_levels):
        with pytest.raises(jf.InputError, match=r"no such device was found.*JAX_PLATFORMS=cpu"):
            call(model)


def test_a_tpu_gives_way_to_the_cpu(monkeypatch):
    plug_in(monkeypatch, device("tpu", "TPU v5"))
    with own_settings():
        assert jax.config.jax_default_device.platform == "cpu"
        assert not Hardware.current().accelerator
        assert Hardware.current().name == "cpu (the TPU v5 lacks double precision)"


def test_only_like_gpus_work_together(monkeypatch):
    plug_in(monkeypatch, device("gpu", "A", 80), device("gpu", "B", 2), device("gpu", "A", 40))
    assert (Hardware.current().name, Hardware.current().memory) == ("2 x A", 20)


def test_the_budget_counts_the_tables_of_each_loss():
    losses = SimpleNamespace(moments=SimpleNamespace(mean=np.zeros(1000)))
    hardware = replace(Hardware.current(), accelerator=True, memory=3_000_000)
    batches = in_batches(len, pools=8, bytes_per_pool=100_000, losses=losses, hardware=hardware)
    sizes = [size for _, size in batches]
    assert sizes == [4, 4]


def test_a_full_device_halves_the_batch_and_gives_the_same_result(monkeypatch):
    summary, draw, room, sizes = jf.summarise(synthetic()), kernels.draw, 1000, []

    def small(inputs, numbers, **options):
        sizes.append(len(numbers))
        if sizes[-1] > room:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return draw(inputs, numbers, **options)

    def run(replicates):
        return jf.return_levels(summary, method="direct", replicates=replicates).levels

    expected = run(2000)
    monkeypatch.setattr(kernels, "draw", small)
    assert run(2000) == expected
    assert {2000, 1000} <= set(sizes)
    room = 0
    with pytest.raises(jf.InputError, match="too little memory"):
        run(2000)


def test_positions_in_large_tables_do_not_wrap():
    """Only traced: a flat position must have 64 bits where the table has 2^31 entries."""
    count = 2**25 + 256

    def shape(dtype, *rows):
        return jax.ShapeDtypeStruct((*rows, count), dtype)

    def draw(moments, bits):
        law = envelope(moments, "b2", 1, "float64")
        return law.invert(bits), sir.sample(jax.random.key(0), law, 64, True)

    with own_settings():
        moments = Moments(*[shape(jnp.float64)] * len(Moments._fields))
        text = jax.jit(draw).trace(moments, shape(jnp.uint32, 1)).lower().as_text()
    uses = [x for x in text.splitlines() if f"(tensor<{64 * count}x" in x]
    indices = [x.split(f"(tensor<{64 * count}x")[1].split(", ")[1:2] for x in uses]
    assert sum("x1xi64>" in "".join(x) for x in indices) == 5  # four gathers and a scatter
