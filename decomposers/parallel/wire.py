"""Objects between MPI ranks, without keeping a core busy while waiting for them."""

from __future__ import annotations

import math
import os
import pickle
import time
from collections.abc import Callable
from contextlib import suppress
from importlib.util import find_spec
from typing import Any

from decomposers.network.exchange import RunOver
from decomposers.partition.shard import Shard
from mesmodel.errors import CaseError

JOB, REPORT, _LETTER, _GATHER = range(4)  # tags
_RESUMING, _GONE = "resuming", "gone"  # in place of a letter
_SPIN_SECONDS = 3e-4
_LONGEST_NAP = 0.01
INSTALL = "Install the extra [mpi]: pip install mpi4py mpich cloudpickle"


def require_extra() -> None:
    if missing := [name for name in ("mpi4py", "cloudpickle") if not find_spec(name)]:
        raise CaseError(f"Several workers need {' and '.join(missing)}. {INSTALL}")


def wait_for(poll: Callable[[], Any], seconds: float = math.inf) -> Any:
    """Poll until there is a result. MPI's own waits spin, and starve ranks that share a core."""
    started = time.monotonic()
    while not (result := poll()):
        waited = time.monotonic() - started
        if waited > seconds:
            raise TimeoutError
        if waited < _SPIN_SECONDS:
            os.sched_yield()
        else:
            time.sleep(min(waited / 20, _LONGEST_NAP))
    return result


class Wire:
    """This rank's connection to the others, apart from any messages of the user's own."""

    def __init__(self) -> None:
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError) as error:
            raise CaseError(f"mpi4py found no MPI library. {INSTALL}") from error
        self.mpi = MPI
        self._comm, duplicated = MPI.COMM_WORLD.Idup()
        wait_for(duplicated.Test)
        self.rank, self.size = self._comm.rank, self._comm.size
        self._sending: list[Any] = []

    def send(self, content: Any, rank: int, tag: int) -> None:
        """Start to send. Only `flush` makes sure that it has gone."""
        data = pickle.dumps(content, pickle.HIGHEST_PROTOCOL)
        self._sending.append(self._comm.Isend(data, rank, tag))

    def flush(self) -> None:
        wait_for(lambda: self.mpi.Request.Testall(self._sending))
        self._sending.clear()

    def receive(self, rank: int, tag: int, seconds: float = math.inf) -> Any:
        status = self.mpi.Status()
        message = wait_for(lambda: self._comm.Improbe(rank, tag, status), seconds)
        data = bytearray(status.Get_count())
        wait_for(message.Irecv(data).Test)
        return pickle.loads(data)

    def gather(self, item: Any, ranks: int) -> list[Any]:
        """The item of each of the first ranks, for each of them."""
        for rank in set(range(ranks)) - {self.rank}:
            self.send(item, rank, _GATHER)
        items = [item if k == self.rank else self.receive(k, _GATHER) for k in range(ranks)]
        self.flush()
        return items


class Border:
    """The `Transport` of one job: one letter to and from each neighbouring rank, every round.

    A rank that ends a run, for whatever reason, says so in place of a letter. That ends its
    neighbours' runs, and theirs in turn, with no message left on its way.
    """

    def __init__(self, wire: Wire, shard: Shard) -> None:
        self._wire, self._peers, self._hops = wire, list(shard.border), shard.agent_rank.max()
        self._ended: dict[int, str] = {}

    def __call__(self, letters: dict[int, Any]) -> dict[int, Any]:
        if self._ended:
            raise RunOver
        for peer, letter in letters.items():
            self._wire.send(letter, peer, _LETTER)
        answers = {peer: self._wire.receive(peer, _LETTER) for peer in self._peers}
        self._ended = {peer: word for peer, word in answers.items() if isinstance(word, str)}
        if self._ended:
            raise RunOver
        self._wire.flush()
        return answers

    def resume(self, clock: tuple[int, int]) -> tuple[int, int]:
        """End this run on all ranks, and return the earliest of their clocks for the next."""
        self._end(_RESUMING, math.inf)
        with suppress(RunOver):  # a rank is gone, so the next run ends too
            for _ in range(self._hops):
                clock = min([clock, *self(dict.fromkeys(self._peers, clock)).values()])
        return clock

    def close(self, seconds: float = math.inf) -> None:
        """Raises TimeoutError if a neighbour is silent for that long."""
        self._end(_GONE, seconds)

    def _end(self, word: str, seconds: float) -> None:
        for peer in self._peers:
            self._wire.send(word, peer, _LETTER)
        for peer in self._peers:
            while self._ended.get(peer) not in (word, _GONE):
                if isinstance(answer := self._wire.receive(peer, _LETTER, seconds), str):
                    self._ended[peer] = answer
        self._ended = {peer: _GONE for peer, said in self._ended.items() if said == _GONE}
        self._wire.flush()
