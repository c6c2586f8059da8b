"""Local cores and a real Dask cluster on loopback: the same results, and no hang after a mishap."""

import json
import multiprocessing
import os
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from types import SimpleNamespace

import pytest
from dia_studies import tiny
from searches import Written, save_targets, small, targets_of

import skyline_tool
from dia_plugins.simulation import Design, simulate
from skyline_tool import InputError
from skyline_tool.commands import normalize
from skyline_tool.commands.demo_library import write_study
from skyline_tool.exports import shards
from skyline_tool.exports.simulated import write_report
from skyline_tool.formats.skyline import blocks
from skyline_tool.progress import Progress
from skyline_tool.store import cluster, study
from skyline_tool.store.workers import start_workers

QUIET = Progress(False)


@contextmanager
def analyte_workers(*arguments):
    with start_workers(*arguments) as workers:
        yield workers.in_batches


def tables(out):
    return {path.relative_to(out): path.read_bytes() for path in out.glob("*/**/*.?sv")}


def wait_until(is_true):
    deadline = time.monotonic() + 120
    while not is_true():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@contextmanager
def dask_cluster(folder, workers):
    pytest.importorskip("distributed")
    processes, file = [], folder / "scheduler.json"

    def start(*words):
        local = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
        command = sys.executable, "-m", "dask", *words, *local
        environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(folder)}
        processes.append(subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL))

    try:
        start("scheduler", "--port", "0", "--scheduler-file", str(file))
        wait_until(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        address = json.loads(file.read_text())["address"]
        for _ in range(workers):
            start("worker", address, "--nthreads", "1", "--no-nanny")
        with cluster.connect(address, QUIET) as connected:
            wait_until(lambda: connected.cores() == workers)
        yield SimpleNamespace(address=address, scheduler=processes[0], workers=processes[1:])
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.slow
def test_a_cluster_gives_the_local_results_and_its_mishaps_are_errors(tmp_path, monkeypatch):
    runs = write_study(tiny(gradient_s=400.0, per_minute=10.0), tmp_path)[0]
    report = tmp_path / "report.csv"
    write_report(list(simulate(Design(targets=12, decoys=12, runs=3, points=60))), report)
    skyline_tool.library(runs, tmp_path / "library", workers=2)
    skyline_tool.run(report, tmp_path / "run")
    skyline_tool.normalize(report, tmp_path / "areas")
    with dask_cluster(tmp_path, 2) as dask:
        out, done_at_kill = tmp_path / "library_far", []

        def kill_midway():
            wait_until(lambda: len(list(out.glob("unfinished_library/slices-*/*.slice"))) >= 2)
            dask.workers[0].kill()
            done_at_kill.extend(out.glob("unfinished_library/slices-*/*.slice"))

        killer = threading.Thread(target=kill_midway, daemon=True)
        killer.start()
        record = skyline_tool.library(runs, out, scheduler=dask.address)
        killer.join()
        assert 2 <= len(done_at_kill) < record["counts"]["slices"]
        assert tables(out) == tables(tmp_path / "library")

        monkeypatch.setattr(blocks, "BLOCK_BYTES", 20_000)
        monkeypatch.setattr(study, "MIN_PART_TRACES", 100)
        skyline_tool.run(report, tmp_path / "run_far", scheduler=dask.address)
        assert tables(tmp_path / "run_far") == tables(tmp_path / "run")

        monkeypatch.setattr(normalize, "_PEAKS_FOR_WORKERS", 0)
        monkeypatch.setattr(shards, "_CELLS_PER_SHARD", 20)
        record = skyline_tool.normalize(report, tmp_path / "areas_far", scheduler=dask.address)
        assert tables(tmp_path / "areas_far") == tables(tmp_path / "areas")
        assert "scheduler" not in " ".join(record["notes"])

        monkeypatch.setattr(cluster, "_CONNECT_S", 1.0)
        with analyte_workers(1, dask.address, QUIET) as map_analytes:
            assert list(map_analytes(lambda _: os.getpid(), [0], "")) != [os.getpid()]
            with pytest.raises(InputError, match="a worker cannot reach"):
                list(map_analytes(os.stat, [tmp_path / "elsewhere"], ""))
            monkeypatch.setattr(cluster, "_WITHOUT_WORKERS_S", 0.3)
            with pytest.raises(InputError, match="has had no workers"):
                list(map_analytes(os._exit, [1], ""))
            monkeypatch.setattr(cluster, "_WITHOUT_WORKERS_S", 600.0)
            threading.Timer(0.3, dask.scheduler.kill).start()
            with pytest.raises(InputError, match="has stopped answering"):
                list(map_analytes(abs, [1], ""))


def test_an_unreachable_scheduler_is_an_error(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "_CONNECT_S", 0.5)
    with socket.socket() as own:  # bound, so that nothing else can be there, but not listening
        own.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{own.getsockname()[1]}"
        with pytest.raises(InputError, match="no Dask scheduler answers"):
            analyte_workers(1, address, QUIET).__enter__()


def test_local_workers_keep_the_order():
    with analyte_workers(2, None, QUIET) as map_analytes:
        assert list(map_analytes(abs, range(-300, 0), "")) == list(range(300, 0, -1))
        assert list(map_analytes(abs, [], "")) == []


def test_a_killed_local_worker_is_an_error():
    def kill():
        wait_until(multiprocessing.active_children)
        multiprocessing.active_children()[0].kill()

    threading.Thread(target=kill).start()
    with pytest.raises(InputError, match="was ended"), analyte_workers(2, None, QUIET) as mapper:
        list(mapper(time.sleep, [0, 600, 0], ""))


def test_an_interrupt_does_not_wait_for_the_workers():
    def interrupted():
        yield from ([0], [600], [0])
        raise KeyboardInterrupt

    batches = interrupted()

    class Analytes(list):
        def __getitem__(self, _):
            return next(batches)

    with pytest.raises(KeyboardInterrupt), analyte_workers(2, None, QUIET) as map_analytes:
        list(map_analytes(time.sleep, Analytes(range(9)), ""))
    assert not multiprocessing.active_children()


@pytest.mark.parametrize(
    "kind",
    ["library", *(pytest.param(one, marks=pytest.mark.slow) for one in ("fasta", "document"))],
)
def test_a_cluster_gives_the_local_search(tmp_path, kind):
    written = Written.of(small(runs=2), tmp_path)
    document = save_targets(targets_of(written.study), tmp_path / "study.sky")
    sought = {kind: getattr(written, kind, document)}
    local = written.search(tmp_path / "local", **sought)
    with dask_cluster(tmp_path, 1) as dask:
        far = written.search(tmp_path / "far", scheduler=dask.address, **sought)
    assert tables(far.folder) == tables(local.folder)
