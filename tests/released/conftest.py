"""What each release promised, checked through public names alone.

These tests stay for good. They allow additions after what was there, and fail on a removal or a
change of order. Add to them when a release adds to the surface, and never edit one to pass.
"""

import gc
import io
import shlex
import sys
from contextlib import chdir, redirect_stderr, redirect_stdout
from types import SimpleNamespace

import jax
import pytest

import jaxflood as jf
from jaxflood.cli import main


@pytest.fixture(scope="session")
def folder(tmp_path_factory):
    """Holds hazard.csv: ten rows in seven of twenty years, whose mean losses total 300,000."""
    folder = tmp_path_factory.mktemp("released")
    rows = [f"{i % 7},{i},r{i % 3},0.5,1,3,240000,z{i % 3}\n" for i in range(10)]
    header = "year,event_id,risk_id,probability,alpha,beta,value,region\n"
    (folder / "hazard.csv").write_text(header + "".join(rows))
    return folder


@pytest.fixture(scope="session")
def model(folder):
    return jf.load(folder / "hazard.csv", years=20)


@pytest.fixture(scope="session")
def command(folder):
    """Run the console entry point in `folder`. In this process, it compiles each kernel once."""

    def run(line, status=0):
        out, err, threshold = io.StringIO(), io.StringIO(), gc.get_threshold()
        setting = "jax_persistent_cache_min_compile_time_secs"
        seconds = jax.config.values[setting]
        with pytest.MonkeyPatch.context() as patch, chdir(folder):
            patch.setattr(sys, "argv", ["jaxflood", *shlex.split(line)])
            with redirect_stdout(out), redirect_stderr(err), pytest.raises(SystemExit) as stop:
                main()
        # The command takes the process for its own.
        gc.set_threshold(*threshold)
        gc.unfreeze()
        jax.config.update(setting, seconds)
        assert (stop.value.code or 0) == status, err.getvalue()
        return SimpleNamespace(out=out.getvalue(), err=err.getvalue())

    return run


@pytest.fixture(scope="session")
def starts():
    """Assert that some keys or columns begin with these, in this order."""

    def check(found, released):
        assert list(found)[: len(released.split())] == released.split()

    return check
