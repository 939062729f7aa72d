"""The program of each rank that `launch` starts."""

from __future__ import annotations

import gc
import os
import queue
import re
import sys
import threading
from collections.abc import Iterable
from multiprocessing.connection import Client, Connection
from pathlib import Path

from decomposers.parallel.job import Job, Report, carry_out, run_job
from decomposers.parallel.wire import Border, Wire
from mesmodel.errors import CaseError, MesmodelError

INTERRUPT, RAN = "interrupt", "ran"


def _shared_segments() -> list[str]:
    """The files of this rank's shared memory, which MPICH removes only at an orderly end."""
    maps = Path("/proc/self/maps")
    text = maps.read_text(errors="replace") if maps.exists() else ""
    return re.findall(r"/dev/shm/mpich_\w+", text)


def remove_segments(paths: Iterable[str]) -> None:
    for path in paths:
        Path(path).unlink(missing_ok=True)


def _listen(
    launcher: Connection, jobs: queue.SimpleQueue[Job | None], interrupted: threading.Event
) -> None:
    try:
        while (order := launcher.recv()) is not None:
            if order == INTERRUPT:
                interrupted.set()
            else:
                interrupted.clear()
                jobs.put(order)
        jobs.put(None)
    except BaseException:  # the launcher is gone, and no worker may outlive it
        remove_segments(_shared_segments())
        os._exit(1)


def main(address: str) -> None:
    try:
        wire = Wire()
    except CaseError as error:
        sys.exit(str(error))
    launcher = Client(address)
    launcher.send((wire.rank, wire.size, os.getpid(), _shared_segments()))
    jobs: queue.SimpleQueue[Job | None] = queue.SimpleQueue()
    interrupted = threading.Event()
    threading.Thread(target=_listen, args=(launcher, jobs, interrupted), daemon=True).start()

    def run(job: Job) -> Report:
        border = Border(wire, job.shard)
        report = run_job(job, border, interrupted.is_set, launcher.send)
        launcher.send(report if isinstance(report, MesmodelError) else RAN)
        border.close()
        return report

    while job := jobs.get():
        launcher.send(carry_out(job, wire, run))
    gc.freeze()  # so that the exit does not walk a model
