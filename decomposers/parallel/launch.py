"""Ranks on this machine, started for one caller and ended with it.

The caller is no rank itself. It hands out jobs and hears reports over a private socket to each
worker, so that either side learns at once if the other dies.
"""

from __future__ import annotations

import math
import os
import shutil
import signal
import socket
import subprocess
import sys
import sysconfig
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from typing import Any

from decomposers.parallel import worker
from decomposers.parallel.job import GRACE_SECONDS, Job, OnCheck, Task
from decomposers.parallel.wire import INSTALL, require_extra
from decomposers.termination.check import Check
from mesmodel.errors import CaseError, MesmodelError, SolverError
from mesmodel.support.interrupts import deferred_interrupt

_START_SECONDS = 120
_POLL_SECONDS = 0.05
_LONGEST_FOLDER = 60  # a socket's path has about a hundred bytes
_OUTER_JOB = ("PMI_", "PMIX_", "HYDRA_", "OMPI_COMM_", "MPI_LOCAL")
_OWN_SETTINGS = {
    "HYDRA_LAUNCHER": "fork",
    "HYDRA_RMK": "user",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "PYTHONUNBUFFERED": "1",
}


def find_mpiexec() -> str:
    """The one that came with this Python's packages, whether or not they are on PATH."""
    user_scripts = sysconfig.get_path("scripts", sysconfig.get_preferred_scheme("user"))
    folders = os.path.dirname(sys.executable), sysconfig.get_path("scripts"), user_scripts
    if found := shutil.which("mpiexec", path=os.pathsep.join([*folders, *os.get_exec_path()])):
        return found
    raise CaseError(f"Several workers need mpiexec. {INSTALL}")


def _environment() -> dict[str, str]:
    kept = {name: value for name, value in os.environ.items() if not name.startswith(_OUTER_JOB)}
    # A user's method may import whatever the caller can.
    return kept | _OWN_SETTINGS | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}


class LaunchedPool:
    """Starts its workers at once, and waits for them only when it has jobs."""

    def __init__(self, size: int, *modules: str) -> None:
        require_extra()
        command = [find_mpiexec(), "-host", f"localhost:{size}", "-n", str(size)]
        self.size = size
        self._workers: dict[int, Connection] = {}
        self._process_ids: dict[int, int] = {}
        self._segments: list[str] = []
        self._is_idle, self._deadline = False, time.monotonic() + _START_SECONDS
        roomy = len(os.fsencode(tempfile.gettempdir())) <= _LONGEST_FOLDER
        self._folder = tempfile.TemporaryDirectory(
            prefix="mesmodel-", dir=None if roomy else "/tmp"
        )
        self._log = tempfile.TemporaryFile("a+", errors="replace")  # noqa: SIM115 (until `close`)
        address = os.path.join(self._folder.name, "socket")
        self._door = socket.create_server(address, family=socket.AF_UNIX, backlog=size)
        self._mpiexec = subprocess.Popen(
            [*command, sys.executable, "-P", "-m", "decomposers.parallel", address, *modules],
            stdin=subprocess.DEVNULL,
            stdout=self._log,
            stderr=self._log,
            env=_environment(),
            start_new_session=True,  # Ctrl-C goes to the caller alone, which passes it on
        )

    def run(self, jobs: Sequence[Job | Task], on_check: OnCheck) -> list[Any]:
        self._admit_workers()
        self._is_idle = False
        for rank, job in enumerate(jobs):
            self._send(rank, job)
        outcomes = self._gather(len(jobs), on_check)
        self._is_idle = True
        return outcomes

    def close(self) -> None:
        """End the workers, by force unless they are idle, and pass on what they printed."""
        with suppress(MesmodelError, OSError, EOFError):
            if wait([self._door], 0):  # they have started MPI, and name its files to remove
                self._admit_workers()
        for rank, connection in self._workers.items():
            with suppress(OSError):
                if self._is_idle:
                    connection.send(None)
                elif self._mpiexec.poll() is None:
                    os.kill(self._process_ids[rank], signal.SIGKILL)
            connection.close()
        if len(self._workers) < self.size:
            self._mpiexec.terminate()
        try:
            self._mpiexec.wait(GRACE_SECONDS)
        except subprocess.TimeoutExpired:
            os.killpg(self._mpiexec.pid, signal.SIGKILL)
            self._mpiexec.wait()
        if self._is_idle:
            print(self._printed(), end="", file=sys.stderr)
        worker.remove_segments(self._segments)
        self._door.close()
        self._log.close()
        self._folder.cleanup()

    def _admit_workers(self) -> None:
        while len(self._workers) < self.size:
            if wait([self._door], _POLL_SECONDS):
                connection = Connection(self._door.accept()[0].detach())
                rank, size, process_id, segments = connection.recv()
                self._segments += segments
                self._workers[rank], self._process_ids[rank] = connection, process_id
                if size != self.size:
                    raise CaseError(f"{find_mpiexec()} does not match mpi4py's MPI. {INSTALL}")
            elif self._mpiexec.poll() is not None or time.monotonic() > self._deadline:
                raise SolverError(f"The workers did not start. {self._printed()[-2000:].strip()}")
        self._folder.cleanup()

    def _gather(self, count: int, on_check: OnCheck) -> list[Any]:
        outcomes: dict[int, Any] = {}
        rank_of: dict[Any, int] = {connection: k for k, connection in self._workers.items()}
        deadline, ran = math.inf, 0
        with deferred_interrupt() as is_interrupted:
            while len(outcomes) < count:
                if is_interrupted() and deadline == math.inf:
                    deadline = time.monotonic() + GRACE_SECONDS
                    for rank in range(count):
                        self._send(rank, worker.INTERRUPT)
                if time.monotonic() > deadline and ran < count:
                    raise KeyboardInterrupt
                for connection in wait(list(rank_of), _POLL_SECONDS):
                    news = self._receive(rank_of[connection])
                    if isinstance(news, MesmodelError):
                        raise news
                    if news is None and is_interrupted():
                        raise KeyboardInterrupt
                    if news == worker.RAN:  # reading the tables may outlast the grace
                        ran += 1
                    elif not isinstance(news, Check):
                        outcomes[rank_of[connection]] = news
                    elif on_check:
                        on_check(news)
        return [outcomes[rank] for rank in range(count)]

    def _send(self, rank: int, order: Any) -> None:
        try:
            self._workers[rank].send(order)
        except OSError:
            raise self._lost(rank) from None

    def _receive(self, rank: int) -> Any:
        try:
            return self._workers[rank].recv()
        except (EOFError, OSError):
            raise self._lost(rank) from None

    def _lost(self, rank: int) -> SolverError:
        error = SolverError(
            f"Worker {rank} (process {self._process_ids[rank]}) ended without an answer, so all "
            "workers were stopped. A worker was killed, crashed or ran out of memory."
        )
        if printed := self._printed()[-2000:].strip():
            error.add_note(printed)
        return error

    def _printed(self) -> str:
        self._log.seek(0)
        return self._log.read()
