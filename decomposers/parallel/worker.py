"""The program of each rank that `launch` starts. Its argument is the socket of the launcher."""

from __future__ import annotations

import os
import queue
import sys
import threading
from multiprocessing.connection import Client, Connection

from decomposers.parallel.job import Job, run_job
from decomposers.parallel.wire import Border, Wire
from mesmodel.errors import CaseError

INTERRUPT = "interrupt"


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
        os._exit(1)


def main(address: str) -> None:
    try:
        wire = Wire()
    except CaseError as error:
        sys.exit(str(error))
    launcher = Client(address)
    launcher.send((wire.rank, wire.size, os.getpid()))
    jobs: queue.SimpleQueue[Job | None] = queue.SimpleQueue()
    interrupted = threading.Event()
    threading.Thread(target=_listen, args=(launcher, jobs, interrupted), daemon=True).start()
    while job := jobs.get():
        border = Border(wire, job.shard.border)
        launcher.send(run_job(job, border, interrupted.is_set, launcher.send))
        border.close()


if __name__ == "__main__":
    main(sys.argv[1])
