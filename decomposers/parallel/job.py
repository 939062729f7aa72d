"""What one rank is asked to do, and what it reports."""

from __future__ import annotations

import pickle
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from decomposers.diving.runs import Runs
from decomposers.diving.search import run_shard
from decomposers.method import Method
from decomposers.network.exchange import RunOver
from decomposers.parallel.wire import Border, Wire
from decomposers.partition.shard import Shard
from decomposers.runtime.loop import Outcome, Settings
from decomposers.termination.check import Check
from mesmodel.errors import CaseError, MesmodelError, SolverError

GRACE_SECONDS = 3.0  # for the ranks to end by themselves, once one has failed or Ctrl-C is pressed

Report = Outcome | MesmodelError
OnCheck = Callable[[Check], None] | None
Gather = Callable[[Any], list[Any]]  # gives one item, and returns that of each rank


@dataclass(frozen=True)
class Job:
    shard: Shard
    method: bytes  # from `packed`
    settings: Settings


@dataclass(frozen=True)
class Task:
    """Work for the first `ranks`. It is given a way to gather, and one to run a job."""

    work: Callable[[Gather, Callable[[Job], Report]], Any]
    ranks: int


def packed(method: Method) -> bytes:
    """A method as bytes, with its class if that lives in a script or a notebook.

    The name of its file goes along, as cloudpickle leaves that out of the code.
    """
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps((method, _file_of(method))))
    except Exception as error:
        raise CaseError(
            f"{method.name} cannot be sent to the workers: {error}. Keep open files, locks and "
            "the like out of its fields and of the globals that it uses."
        ) from None


def _file_of(method: Method | None) -> str | None:
    code = getattr(getattr(method, "iterate", None), "__code__", None)
    return code.co_filename if code else None


def run_job(
    job: Job, border: Border, is_interrupted: Callable[[], bool], on_check: OnCheck = None
) -> Report:
    """Run one shard. A failure is returned, so that the caller can tell the other ranks."""
    method = file = None
    try:
        method, file = pickle.loads(job.method)
        return run_shard(Runs(job.shard, method, job.settings, border, on_check, is_interrupted))
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == _file_of(method)]
        return _failure(error, job.shard.rank, f" ({file}, line {lines[-1]})" if lines else "")


def carry_out(order: Job | Task, wire: Wire, run: Callable[[Job], Report]) -> Any:
    """A task that ends on one rank, by a failure too, ends with None on those that wait for it."""
    if isinstance(order, Job):
        return run(order)

    def gather(item: Any) -> list[Any]:
        items = wire.gather(item, order.ranks)
        if any(each is None for each in items):
            raise RunOver
        return items

    try:
        reply = order.work(gather, run)
    except RunOver:
        return None
    except Exception as error:
        reply = _failure(error, wire.rank)
    wire.gather(None, order.ranks)
    return reply


def _failure(error: BaseException, rank: int, place: str = "") -> MesmodelError:
    if isinstance(error, MesmodelError) and type(error).__module__ == MesmodelError.__module__:
        return error
    failure = SolverError(f"Worker {rank} failed with {type(error).__name__}: {error}{place}")
    failure.add_note(traceback.format_exc())
    return failure
