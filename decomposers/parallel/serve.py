"""Ranks that the user's own mpiexec started. Rank 0 runs the program, and the others serve it."""

from __future__ import annotations

import atexit
import gc
import math
import signal
import sys
from collections.abc import Callable, Sequence
from functools import cache, partial
from importlib import import_module
from typing import Any

from decomposers.parallel.heartbeat import Heartbeat
from decomposers.parallel.job import GRACE_SECONDS, Job, OnCheck, Report, Task, carry_out, run_job
from decomposers.parallel.mpiexec import launcher_size
from decomposers.parallel.wire import JOB, REPORT, Border, Wire, require_extra
from mesmodel.errors import CaseError, MesmodelError
from mesmodel.support.interrupts import deferred_interrupt


@cache
def rank_pool() -> RankPool:
    require_extra()
    wire = Wire()
    if wire.size != launcher_size():
        raise CaseError(
            f"mpiexec started {launcher_size()} ranks, but mpi4py sees {wire.size}: they belong to "
            "different MPI libraries. Use the mpiexec beside this Python, or uninstall the mpich "
            "wheel to use your cluster's library."
        )
    heartbeat = Heartbeat(wire.mpi)
    atexit.register(heartbeat.stop)
    if wire.rank:
        _serve(wire, heartbeat)
        gc.freeze()  # so that the exit does not walk a model
        sys.exit(0)
    pool = RankPool(wire)
    atexit.register(pool.dismiss)
    return pool


class RankPool:
    def __init__(self, wire: Wire) -> None:
        self.size, self._wire = wire.size, wire

    def load(self, module: str, ranks: int) -> None:
        for rank in range(1, ranks):
            self._wire.send(module, rank, JOB)

    def run(self, jobs: Sequence[Job | Task], on_check: OnCheck) -> list[Any]:
        wire = self._wire
        try:
            with deferred_interrupt() as is_interrupted:
                for rank in range(1, len(jobs)):
                    wire.send(jobs[rank], rank, JOB)
                    wire.flush()
                run = partial(_work, wire, is_interrupted, on_check)
                reports = [carry_out(jobs[0], wire, run)]
                reports += [wire.receive(rank, REPORT) for rank in range(1, len(jobs))]
        except BaseException as error:  # the ranks are out of step for good
            _abort(wire, repr(error))
            raise
        for report in reports:
            if isinstance(report, MesmodelError):
                raise report
            if report is None and is_interrupted():
                raise KeyboardInterrupt
        return reports

    def dismiss(self) -> None:
        for rank in range(1, self.size):
            self._wire.send(None, rank, JOB)
        self._wire.flush()


def _serve(wire: Wire, heartbeat: Heartbeat) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # rank 0 hears it too, and ends the run
    try:
        while job := wire.receive(0, JOB):
            if isinstance(job, str):
                import_module(job)
                continue
            heartbeat.is_running = True
            wire.send(carry_out(job, wire, partial(_work, wire, lambda: False, None)), 0, REPORT)
            wire.flush()
            heartbeat.is_running = False
    except BaseException as error:
        _abort(wire, repr(error))


def _work(wire: Wire, is_interrupted: Callable[[], bool], on_check: OnCheck, job: Job) -> Report:
    border = Border(wire, job.shard)
    report = run_job(job, border, is_interrupted, on_check)
    failed = isinstance(report, MesmodelError)
    try:
        border.close(GRACE_SECONDS if failed or is_interrupted() else math.inf)
    except TimeoutError:
        _abort(wire, str(report) if failed else "Interrupted")
    return report


def _abort(wire: Wire, reason: str) -> None:
    print(f"Rank {wire.rank} ends all ranks: {reason}", file=sys.stderr, flush=True)
    wire.mpi.COMM_WORLD.Abort(1)
