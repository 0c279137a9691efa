"""Kept executables are used again, and never when they may be stale."""

import os
from functools import partial

import jax
import numpy as np
import pytest

from jaxflood import kernel_cache as module
from jaxflood.kernel_cache import cache_kernels, cached
from jaxflood.numerics import compiling

X = np.arange(3, dtype=np.float32)
traced = []


@partial(jax.jit, static_argnames="then")
def kernel(pair, then):
    traced.append(then)
    return {"sum": then(pair[0] + pair[1])}


def double(x):
    return 2 * x


def square(x):
    return x * x


@pytest.fixture
def command(tmp_path):
    """As a new process would: the result, and whether it had to trace."""

    def run(x=X, then=double):
        cache_kernels(tmp_path)
        kernel.clear_cache()
        traced.clear()
        return cached(kernel)((x, x), then=then)["sum"].tolist(), bool(traced)

    assert run() == ([0, 4, 8], True)
    yield run
    cache_kernels(None)


def test_a_later_command_does_not_trace(command):
    assert command(X + 1) == ([4, 8, 12], False)


def test_other_arguments_have_their_own_entries(command):
    assert command(X[:2]) == ([0, 4], True)
    assert command(X.astype(np.int32)) == ([0, 4, 8], True)
    assert command(then=square) == ([0, 4, 16], True)
    for n in 1, 2:
        assert command(then=lambda x, n=n: x + n) == ([n, 2 + n, 4 + n], True)


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(module, "checksum_of_code", lambda: "other"),
        lambda patch: patch.setattr(jax, "__version__", "0.0"),
        lambda patch: patch.setenv("XLA_SOMETHING", "1"),
    ],
    ids=["code", "jax", "flags"],
)
def test_a_change_is_noticed(command, monkeypatch, change):
    change(monkeypatch)
    assert command() == ([0, 4, 8], True)


def test_a_setting_is_noticed(command):
    with jax.default_matmul_precision("bfloat16"):
        assert command() == ([0, 4, 8], True)


def test_a_damaged_entry_is_replaced(command, tmp_path):
    (entry,) = tmp_path.iterdir()
    content = bytearray(entry.read_bytes())
    content[len(content) // 2] ^= 1
    entry.write_bytes(content)
    assert [command(), command()] == [([0, 4, 8], True), ([0, 4, 8], False)]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
@pytest.mark.parametrize("mode", [0o620, 0o602])
def test_an_entry_is_for_its_owner_and_is_replaced_if_others_can_write(command, tmp_path, mode):
    (entry,) = tmp_path.iterdir()
    entry.chmod(mode)
    umask = os.umask(0o002)
    try:
        assert [command(), command()] == [([0, 4, 8], True), ([0, 4, 8], False)]
    finally:
        os.umask(umask)
    assert entry.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("is_kept", [True, False])
@pytest.mark.parametrize("unknown", [{}, {"xla_no_such_option": 1}])
def test_an_unoptimised_kernel_runs_whatever_options_xla_knows(
    is_kept, unknown, tmp_path, monkeypatch
):
    monkeypatch.setattr(compiling, "UNOPTIMISED", compiling.UNOPTIMISED | unknown)
    monkeypatch.setattr(compiling, "_are_known", compiling._are_known.__wrapped__)
    monkeypatch.setattr(module, "_store", None)
    cache_kernels(tmp_path if is_kept else None)
    assert cached(kernel, optimise=False)((X, X), then=double)["sum"].tolist() == [0, 4, 8]


def test_the_checksum_is_of_the_package_and_not_its_neighbours(tmp_path, monkeypatch):
    (tmp_path / "jaxflood").mkdir()
    monkeypatch.setattr(module, "__file__", str(tmp_path / "jaxflood/kept.py"))
    before = module.checksum_of_code()
    (tmp_path / "other.py").write_text("1")
    assert module.checksum_of_code() == before
    (tmp_path / "jaxflood/own.py").write_text("1")
    assert module.checksum_of_code() != before
