import jax
import pytest

from jaxflood.analyses import device_check as devices
from jaxflood.cli.commands import app


@pytest.mark.parametrize(("error", "status", "verdict"), [(0, 0, "no GPU"), (0.01, 1, "FAILED")])
def test_the_check_notices_a_device_that_disagrees(error, status, verdict, monkeypatch, capsys):
    levels = devices._levels

    def faulty(summary, **options):
        return levels(summary, **options) * (1 + error * (jax.config.jax_default_device is None))

    monkeypatch.setattr("jaxflood.cli.work.use_compile_cache", lambda: None)
    monkeypatch.setattr(devices, "_levels", faulty)
    monkeypatch.setattr(devices, "REPEATS", 1)
    monkeypatch.setattr(devices, "RUNS", {"analytic": {}})
    monkeypatch.setattr(devices, "FEWER_RISKS", 1000)
    assert app(["check"], standalone_mode=False) == status
    shown = capsys.readouterr().out
    assert verdict in shown
    for work in ("analytic", "deductibles", "correlation", "treaties"):
        (row,) = (line for line in shown.splitlines() if line.startswith(f"| {work} "))
        assert row.endswith(f"{error:.1e} |   1e-03 |")
