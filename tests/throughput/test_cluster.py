"""Real worker processes on loopback."""

import os
import signal
import subprocess
import sys

import distributed
import pytest
from support import oracle
from support.command import COMMAND, in_subprocess

import ekmor_gpu as ek


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=2, **options) as cluster,
        cluster.get_client() as client,
    ):
        yield client


@pytest.fixture
def system(grid):
    return ek.load(grid(2500, loads=150, inductive=True))


def count_factorizations():
    """On a worker: wraps the factoring the first time, and then returns what it was called with since."""
    from ekmor_gpu._linalg import packed_shifts as cpu

    if not hasattr(cpu, "factored"):
        cpu.factored, real = [], cpu.PackedShifts.packed_factor
        cpu.PackedShifts.packed_factor = lambda shifts, s: (
            cpu.factored.append((shifts.joint.shape, s)) or real(shifts, s)
        )
    found, cpu.factored[:] = cpu.factored[:], []
    return found


def test_workers_factor_each_matrix_once_and_give_the_same_model(kernels, client, system):
    client.run(count_factorizations)
    model = ek.reduce(system, order_per_port=4, scheduler=client)
    # The whole pencil at zero, and the algebraic block.
    assert [(len(found), len(set(found))) for found in client.run(count_factorizations).values()] == [(2, 2)] * 2
    assert oracle.error_of(model, ek.reduce(system, order_per_port=4)) < 1e-10
    assert not any(
        "ekmor" in name
        for names in client.run(lambda dask_worker: list(dask_worker.plugins)).values()
        for name in names
    )


def test_a_tolerance_by_address(client, system):
    remote, local = (
        ek.reduce(system, "rational", tol=1e-2, scheduler=where) for where in (client.scheduler.address, None)
    )
    assert remote.report.converged and remote.order == local.order and oracle.error_of(remote, local) < 1e-8


def test_points_are_tasks(client, grid):
    system = ek.load(grid(2700, loads=60))
    remote, local = (ek.reduce(system, scheduler=where) for where in (client, None))
    assert any("without a basis" in note for note in remote.report.notes) and remote.report.passive
    assert remote.order == local.order and oracle.error_of(remote, local) < 1e-6


def test_a_scheduler_without_the_package_is_named(system, tmp_path):
    start = """
import asyncio, sys, distributed
sys.modules["ekmor_gpu"] = None
async def main():
    async with distributed.Scheduler(host="127.0.0.1", port=0, dashboard=False, dashboard_address="127.0.0.1:0") as s:
        async with distributed.Worker(s.address, host="127.0.0.1", dashboard=False, dashboard_address="127.0.0.1:0"):
            print(s.address, flush=True)
            await s.finished()
asyncio.run(main())
"""
    quiet = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True, "cwd": tmp_path}
    with subprocess.Popen([sys.executable, "-c", start], **quiet) as process:
        try:
            with pytest.raises(ek.EkmorError, match="Install ekmor-gpu on the scheduler"):
                ek.reduce(system, order_per_port=1, scheduler=process.stdout.readline().strip())
        finally:
            process.kill()


def die_in_the_second_panel():
    from ekmor_gpu._reduction.routes import krylov

    real, calls = krylov._to_an_order, []

    def reduce(*arguments):
        calls.append(1)
        if len(calls) == 2:
            os.kill(os.getpid(), signal.SIGKILL)
        return real(*arguments)

    krylov._to_an_order = reduce


def test_a_worker_that_is_killed_midway(client, system):
    victim, process = next(iter(client.run(os.getpid).items()))
    client.run(die_in_the_second_panel, workers=[victim])
    model = ek.reduce(system, order_per_port=4, scheduler=client)
    client.wait_for_workers(2)
    assert process not in client.run(os.getpid).values()
    assert oracle.error_of(model, ek.reduce(system, order_per_port=4)) < 1e-10


def test_an_error_on_a_worker_arrives_as_itself(client):
    with pytest.raises(ek.EkmorError, match="singular"):
        ek.reduce(ek.DescriptorSystem([[1, 0], [0, 0]], [[-1, 0], [0, 0]], [1, 1]), scheduler=client)


def test_the_command_starts_its_own_cluster(grid, tmp_path):
    path = grid(loads=70)
    run = in_subprocess(
        *COMMAND, "reduce", path, "-o", tmp_path / "rom.npz", "--order-per-port", 2, "--scheduler", "local:2", "-q"
    )
    assert (run.status, run.err) == (0, "")
    assert oracle.error_of(ek.load_model(tmp_path / "rom.npz"), ek.reduce(ek.load(path), order_per_port=2)) < 1e-10
