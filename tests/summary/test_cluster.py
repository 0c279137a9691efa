"""A real scheduler and two worker processes, all on loopback."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path

import polars as pl
import pytest
from distributed import Client
from polars.testing import assert_frame_equal

import jaxflood as jf
from jaxflood.cli.commands import app
from jaxflood.readers.hazard.risks import Risks
from jaxflood.readers.oasis.streaming import stream
from jaxflood.summary import cluster
from scripts.oasis_models import Run
from tests import simulator

LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
PATIENCE = 120  # seconds before a test that would hang fails


@contextmanager
def dask(role, folder, *words):
    command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *LOOPBACK, *words]
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def scheduler(folder):
    file = folder / "scheduler.json"
    with dask("scheduler", folder, "--port=0", f"--scheduler-file={file}") as process:
        for _ in range(PATIENCE * 20):
            if file.exists() and file.read_text().endswith("}"):
                break
            time.sleep(0.05)
        yield process, json.loads(file.read_text())["address"]


@pytest.fixture(scope="module")
def replenish(tmp_path_factory):
    folder, workers = tmp_path_factory.mktemp("dask"), []
    with ExitStack() as stack:
        _, address = stack.enter_context(scheduler(folder))
        client = stack.enter_context(Client(address, set_as_default=False))
        words = address, "--no-nanny", "--nthreads=1", f"--local-directory={folder}"

        def start(count=2):
            while sum(worker.poll() is None for worker in workers) < count:
                workers.append(stack.enter_context(dask("worker", folder, *words)))
            client.wait_for_workers(count, PATIENCE)
            return client

        yield start


@pytest.fixture
def client(replenish):
    return replenish()


@pytest.fixture
def partitioned(tables, tmp_path):
    """Eight files, across which events are cut and three rows repeat."""
    hazard, portfolio = tables
    (tmp_path / "hazard").mkdir()
    rows = pl.concat([hazard, hazard.head(3)])
    for i, part in enumerate(rows.iter_slices(len(rows) // 8 + 1)):
        write = part.write_csv if i % 2 else part.write_parquet
        write(tmp_path / "hazard" / f"{i}.{'csv' if i % 2 else 'parquet'}")
    portfolio.write_csv(tmp_path / "portfolio.csv")
    return jf.load(tmp_path / "hazard", tmp_path / "portfolio.csv", years=60)


@pytest.fixture
def oasis(tmp_path, monkeypatch):
    monkeypatch.setattr(stream, "PART_ROWS", 100)
    return jf.load(Run().write(tmp_path / "oasis"))


def command(folder, verb, *words):
    inputs = f"{folder}/hazard", f"--portfolio={folder}/portfolio.csv", "--years=60"
    app([verb, *inputs, *words], standalone_mode=False)


def test_two_parts_keep_two_workers_busy(client, partitioned, tmp_path):
    def meet(part):
        (tmp_path / f"{os.getpid()}.pid").touch()
        for _ in range(PATIENCE * 20):
            if len(list(tmp_path.glob("*.pid"))) == 2:
                return part()
            time.sleep(0.05)
        raise AssertionError("the other worker never came")

    parts = [partial(meet, part) for part in partitioned.parts[:2]]
    jf.summarise(replace(partitioned, parts=parts), client=client)
    assert set(client.run(os.getenv, "XLA_PYTHON_CLIENT_PREALLOCATE").values()) == {"false"}


def test_factors_and_segments_reach_the_workers(client, tmp_path):
    hazard, portfolio = simulator.frames()
    hazard.write_parquet(tmp_path / "rows.parquet")
    model = jf.load(tmp_path / "rows.parquet", portfolio, years=simulator.YEARS, correlation=0.3)
    actual = jf.summarise(model, client=client, by="region")
    assert_frame_equal(actual.sums, simulator.summary(0.3).sums, abs_tol=0)


@pytest.mark.filterwarnings("error:Sending large graph")
def test_a_large_portfolio_is_sent_once(client, partitioned, tmp_path, monkeypatch):
    portfolio = pl.select(risk_id=pl.int_range(500_000), value=1.0)
    model, sent = jf.load(tmp_path / "hazard", portfolio, years=60), []
    monkeypatch.setattr(Risks, "__getstate__", lambda self: sent.append(1) or vars(self))
    jf.summarise(model, client=client)
    assert len(sent) == 1


def test_bad_input_gives_the_usual_message(client, partitioned, tmp_path):
    def refusal(model, **kwargs):
        with pytest.raises(jf.InputError) as caught:
            jf.summarise(model, **kwargs)
        return str(caught.value)

    too_short = jf.load(tmp_path / "hazard", tmp_path / "portfolio.csv", years=30)
    assert "distinct years" in refusal(too_short, client=client)
    assert "must be a dask.distributed.Client, not str" in refusal(partitioned, client="address")
    path = tmp_path / "hazard" / "5.csv"
    rows = pl.read_csv(path)
    rows[3, "probability"] = 1.5
    rows.write_csv(path)
    model = jf.load(tmp_path / "hazard", tmp_path / "portfolio.csv", years=60)
    assert refusal(model, client=client) == refusal(model)
    assert refusal(model).startswith(f"{path}: column 'probability'")


@pytest.mark.parametrize(
    ("module", "name", "message"),
    [
        ("polars", "__version__", "has polars 0.0, but this machine has"),
        ("jaxflood.summary.worker", "_CODE", r"has jaxflood .* \(code 0.0\), but"),
        ("jaxflood.summary.worker", None, "has no jaxflood, or another version"),
    ],
)
def test_a_worker_with_other_code(module, name, message, client, partitioned):
    def change(dask_worker):
        imported = import_module(module)
        dask_worker.patch = pytest.MonkeyPatch()
        if name:
            dask_worker.patch.setattr(imported, name, "0.0")
        else:
            dask_worker.patch.setitem(sys.modules, module, None)

    client.run(change)
    try:
        with pytest.raises(jf.InputError, match=message):
            jf.summarise(partitioned, client=client)
    finally:
        client.run(lambda dask_worker: dask_worker.patch.undo())


@pytest.mark.skipif(not os.path.isdir("/proc/self/cwd"), reason="needs a path for each process")
def test_a_worker_with_other_files(client, tables, assert_same, tmp_path, monkeypatch):
    """One path leads the client and the workers to different folders."""
    (hazard, portfolio), path = tables, Path("/proc/self/cwd/h.csv")
    theirs = Path(*set(client.run(os.getcwd).values()), path.name)
    monkeypatch.chdir(tmp_path)
    hazard.write_csv(path)
    model = jf.load(path, portfolio, years=60)
    with pytest.raises(jf.InputError, match=f"worker cannot open {path}: No such file"):
        jf.summarise(model, client=client)

    lines = path.read_text().splitlines(keepends=True)
    theirs.write_text("".join(lines))
    assert_same(jf.summarise(model, client=client), jf.summarise(model))
    middle = len(lines) // 2
    lines[middle] = lines[middle][:-2] + "12"[lines[middle][-2] == "1"] + "\n"
    theirs.write_text("".join(lines))
    with pytest.raises(jf.InputError, match=f"worker has another file at {path}"):
        jf.summarise(model, client=client)

    scanned = jf.load(pl.scan_csv(path), portfolio, years=60)
    assert_same(jf.summarise(scanned, client=client), jf.summarise(model))


def test_the_address_of_something_else(client, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.5)
    address, web = client.scheduler.address, client.scheduler_info()["services"]["dashboard"]
    others = [*client.nthreads(), f"127.0.0.1:{web}", address.replace("tcp", "http"), address + "x"]
    for other in others:
        with pytest.raises(jf.InputError, match="No Dask scheduler"), cluster.connect(other):
            pass


def test_commands(client, partitioned, assert_same, tmp_path, capsys):
    address, local = f"--scheduler={client.scheduler.address}", jf.summarise(partitioned)
    before = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
    command(tmp_path, "summarise", address, f"--out={tmp_path}/saved.parquet")
    assert_same(jf.load(tmp_path / "saved.parquet"), local)
    command(tmp_path, "run", address, "--format=json", "--return-periods=2,50")
    printed = json.loads(capsys.readouterr().out)
    for row, expected in zip(
        printed["levels"], jf.return_levels(partitioned, return_periods=[2, 50]).levels, strict=True
    ):
        assert row == pytest.approx(expected, rel=1e-12)
    assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) >= before + 16


@pytest.mark.parametrize("name", ["partitioned", "oasis"])
def test_equals_local_even_if_a_worker_dies(name, client, assert_same, request, tmp_path):
    model = request.getfixturevalue(name)
    assert len(model.parts) > 2
    assert_same(jf.summarise(model, client=client), jf.summarise(model))

    first, middle, *rest = model.parts
    marker, here = tmp_path / "killed", os.getpid()

    def fatal():
        """The first worker to run this dies with the part's rows read but not handed back."""
        yield from middle()
        if not marker.exists() and os.getpid() != here:
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)

    actual = jf.summarise(replace(model, parts=[first, fatal, *rest]), client=client)
    assert marker.exists()
    assert len(client.nthreads()) == 1
    assert_same(actual, jf.summarise(model))


def after(first, then, *arguments):
    first()
    return then(*arguments)


@pytest.mark.parametrize("finished", [False, True])
def test_the_last_worker_dies(finished, replenish, partitioned, monkeypatch):
    """In the middle of a part, or with a result that has not been fetched."""
    client, result = replenish(1), cluster._result
    pids = client.run(os.getpid).values()

    def lose(client, future, had_workers):
        if finished:
            future.exception()  # waits, but does not fetch
        for pid in pids:
            os.kill(pid, signal.SIGKILL)
        return result(client, future, had_workers)

    monkeypatch.setattr(cluster, "_result", lose)
    monkeypatch.setattr(cluster, "LOST_SECONDS", 0.1)
    monkeypatch.setattr(cluster, "WORKER_SECONDS", 1e9)
    parts = [partial(iter, []) if finished else partial(time.sleep, PATIENCE)]
    with pytest.raises(jf.InputError, match="no workers left"):
        jf.summarise(replace(partitioned, parts=parts), client=client)


def test_no_workers_and_then_no_scheduler(oasis, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "WORKER_SECONDS", 0.2)
    with scheduler(tmp_path) as (process, address), cluster.connect(address) as client:
        with pytest.raises(jf.InputError, match="has no workers"):
            jf.summarise(oasis, client=client)
        monkeypatch.setattr(cluster, "WORKER_SECONDS", PATIENCE)
        monkeypatch.setattr(cluster, "_gather", partial(after, process.kill, cluster._gather))
        for _ in range(2):
            with pytest.raises(jf.InputError, match="scheduler was lost"):
                jf.summarise(oasis, client=client)


@pytest.fixture
def unserved():
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        yield bound, f"tcp://127.0.0.1:{bound.getsockname()[1]}"


@pytest.mark.parametrize("listens", [False, True])
def test_an_unreachable_scheduler(listens, unserved, tmp_path, monkeypatch, capfd):
    bound, address = unserved
    if listens:
        bound.listen()
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    with pytest.raises(jf.InputError, match=f"No Dask scheduler answered at {address}"):
        command(tmp_path, "run", f"--scheduler={address}")
    assert capfd.readouterr() == ("", "")


def test_dask_is_not_installed(unserved, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(jf.InputError, match="needs Dask"), cluster.connect(unserved[1]):
        pass
