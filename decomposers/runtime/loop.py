"""One shard's run, from the agreement on scales to the stop."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from decomposers.agents import Agents, Links
from decomposers.kernels import compilations
from decomposers.local.group import CONFLICT, LocalFailure
from decomposers.local.solver import Answer
from decomposers.method import Estimate, Method
from decomposers.network.exchange import Network, OutOfTime, RunOver, Transport
from decomposers.network.faults import Faults
from decomposers.network.trees import Trees
from decomposers.partition.shard import Scales, Shard, State
from decomposers.runtime.fallback import Fallback
from decomposers.runtime.record import Recorder, Recording
from decomposers.runtime.threads import one_blas_thread
from decomposers.scaling.agreement import agree_on_scales
from decomposers.termination.check import Check
from decomposers.termination.snapshots import Snapshot
from decomposers.termination.stopping import Stop
from mesmodel.errors import CaseError, InfeasibleError
from mesmodel.solvers.ipopt import run_ipopt
from mesmodel.statuses import Status
from mesmodel.support.arrays import Array

DEFAULT_TOL = 1e-5
DEFAULT_MAX_ROUNDS = 200_000
_MANY_SLOTS = 5000  # below this, all checks together take a fraction of a second
_COMPILED = (
    "The time ran out, and some of it went to compiling the loops for large cases. Only the first "
    "such run after installing does that, so solve again."
)


@dataclass(frozen=True)
class Settings:
    tol: float = DEFAULT_TOL
    max_rounds: int = DEFAULT_MAX_ROUNDS
    faults: Faults = field(default_factory=Faults)
    check_every: int | None = None
    recorded: int = 0  # the most iterations to keep
    keeps_scales: bool = False  # they are the user's, and not to be reviewed
    has_successor: bool = False  # another run may go on from this one
    is_one_of_many: bool = False  # then speed counts for more than the history
    time_limit: float = math.inf  # seconds
    time_spent: float = 0.0  # of those, before the first round
    stop: Callable[..., Stop] = Stop  # these two differ only in a solve that gives no answer
    agents: Callable[[Shard, Scales], Agents] = Agents

    def __post_init__(self) -> None:
        faults = self.faults
        require("tol", self.tol, Real, lambda v: 0 < v < 1, "a number between 0 and 1")
        require("loss", faults.loss, Real, lambda v: 0 <= v <= 0.99, "a share from 0 to 0.99")
        require(
            "activity", faults.activity, Real, lambda v: 0.01 <= v <= 1, "a share from 0.01 to 1"
        )
        require("delay", faults.delay, Integral, lambda v: 0 <= v <= 1000, "0 to 1000 rounds")
        require("seed", faults.seed, Integral, lambda v: v >= 0, "a whole number, 0 or more")
        require("time_limit", self.time_limit, Real, lambda v: v > 0, "a number of seconds above 0")
        require_count("max_rounds", self.max_rounds)
        require_count("check_every", 1 if self.check_every is None else self.check_every)


def require(name: str, value: Any, kind: type, allows: Callable[[Any], bool], wanted: str) -> None:
    if not (isinstance(value, kind) and allows(value)):
        raise CaseError(f"{name} is {value!r}. Give {wanted}.")


def require_count(name: str, value: Any) -> None:
    require(name, value, Integral, lambda v: v >= 1, "a whole number, 1 or more")


class Iterate(NamedTuple):
    """What an observer sees after each iteration. It cannot affect the agents."""

    round: int
    messages: int
    estimate: Estimate


Observer = Callable[[Iterate], bool | None]  # True ends the run


@dataclass(frozen=True)
class Outcome:
    """How a run ended for one shard, or for all of them put together."""

    status: Status
    notes: list[str]
    x: Array  # the answer: the snapshot that passed, or else the last iterate
    price: Array
    row_multipliers: Array
    state: State  # the last iterate, from which another run can go on
    message_counts: Array  # up to each round
    number_counts: Array
    iterations: int
    checks: list[Check]
    totals: dict[int, Array]  # by the round of each check: see `termination.norms`
    ends: list[tuple[int, float]]  # each iteration's last round, and the seconds since the call
    record: Recording | None
    seconds: float  # from the first round to the last, on the slowest rank
    interrupted: bool
    bound: float | None = None  # on the cost, from a search over decisions


class ShardRun:
    def __init__(
        self,
        shard: Shard,
        method: Method,
        settings: Settings,
        transport: Transport | None = None,
        on_check: Callable[[Check], None] | None = None,
        observer: Observer | None = None,
    ) -> None:
        self._shard, self._method, self._settings = shard, method, settings
        self._on_check, self._observer = on_check, observer
        self._network = Network(shard, settings.faults, settings.max_rounds, transport)
        x = np.clip(0.0, shard.program.lower, shard.program.upper)
        self._estimate = Estimate(x, np.zeros(len(shard.share)))
        self._scales: Scales | None = shard.start.scales if shard.start else None
        self._stop: Stop | None = None
        self._fallback: Fallback | None = None
        self._recorder = Recorder(shard, settings.recorded)
        self._ends: list[tuple[int, float]] = []

    def run(self, is_interrupted: Callable[[], bool] = lambda: False) -> Outcome:
        """`is_interrupted` is asked after each iteration."""
        started = time.perf_counter()
        status, notes, interrupted = None, [], False
        self._called = started - self._settings.time_spent
        self._network.deadline = self._called + self._settings.time_limit
        try:
            with one_blas_thread(), np.errstate(over="ignore", invalid="ignore"):
                self._iterate(is_interrupted)
        except StopIteration as end:  # a method may return its reason
            reason = end.value or f"{self._method.name} ended before the agents agreed."
            status, notes = Status.STALLED, [str(reason)]
        except OutOfTime:
            status = Status.TIME_LIMIT
            notes = [_COMPILED] if compilations and compilations[-1] > started else []
        except RunOver:
            pass
        except KeyboardInterrupt:
            interrupted = True
            notes = [f"Interrupted in round {self._network.round}. This is the last iterate."]
        except (FloatingPointError, LocalFailure) as failure:
            status, notes = Status.DIVERGED, [self._explain(failure)]
        return self._outcome(status, notes, time.perf_counter() - started, interrupted)

    def _iterate(self, is_interrupted: Callable[[], bool]) -> None:
        shard, settings, method = self._shard, self._settings, self._method
        trees = Trees(shard, self._network)
        self._scales = self._scales or agree_on_scales(shard, trees)
        if settings.has_successor:
            self._fallback = Fallback(trees, self._scales)
        self._stop = stop = settings.stop(
            trees,
            settings.tol,
            np.inf if method.ends_together else method.patience,
            settings.check_every,
            self._note_check,
            method.rescales and not settings.keeps_scales,
            settings.is_one_of_many or shard.all_slots >= _MANY_SLOTS,
        )
        while True:
            start = self._follow(settings.agents(shard, self._scales), trees, stop, is_interrupted)
            shard, self._scales = replace(shard, start=start), start.scales or self._scales

    def _note_check(self, check: Check) -> None:
        if self._fallback:
            self._fallback.note(check)
        if self._on_check:
            self._on_check(check)

    def _follow(
        self, agents: Agents, trees: Trees, stop: Stop, is_interrupted: Callable[[], bool]
    ) -> State:
        """Run the method until the run is over, or is to go on with other scales."""
        network = self._network
        self._estimate = Estimate(agents.start, agents.start_price)
        stop.attend(agents)
        last_round = network.round
        estimates = iter(self._method.iterate(agents, Links(network, trees)))
        while True:
            try:
                self._estimate = estimate = next(estimates)
            except StopIteration:
                if self._method.ends_together:
                    stop.hear_out(self._estimate)
                raise
            if network.round == last_round:  # the stop needs rounds, even if a method uses none
                network.wait()
            last_round = network.round
            stop.watch(estimate)
            self._ends.append((network.round, time.perf_counter() - self._called))
            self._recorder.note(network.round, estimate)
            seen = Iterate(network.round, network.message_counts[-1], estimate)
            if (self._observer and self._observer(seen)) or network.round >= network.last_round:
                raise RunOver
            if is_interrupted():
                raise KeyboardInterrupt
            if start := stop.restart():
                return start

    def _explain(self, failure: Exception) -> str:
        if not isinstance(failure, LocalFailure):
            return str(failure)
        outcome, variable = failure.args
        shard = self._shard
        agent = shard.variable_agent[variable]
        if outcome == CONFLICT or (
            outcome == Status.INFEASIBLE and _is_infeasible_alone(shard, agent)
        ):
            raise InfeasibleError(
                f"The constraints of agent {shard.names[agent]} cannot hold, whatever the others "
                "do. mesmodel.solve(model) says which."
            ) from None
        return f"The local problem of agent {shard.names[agent]} could not be solved."

    def _outcome(
        self, status: Status | None, notes: list[str], seconds: float, interrupted: bool
    ) -> Outcome:
        stop, estimate = self._stop, self._estimate
        snapshot = (stop and stop.passed) or self._last_snapshot()
        state = State(estimate.x, estimate.price, estimate.memory, self._scales)
        # Time may run out while a verdict is on its way, and then some agents never learn of it.
        verdict = stop.verdict if stop and status != Status.TIME_LIMIT else None
        if self._fallback and not verdict:
            state = self._fallback.applied(state)
        return Outcome(
            status=verdict or status or Status.ROUND_LIMIT,
            notes=[] if verdict else notes,
            x=snapshot.answer.x,
            price=snapshot.price,
            row_multipliers=snapshot.answer.row_multipliers,
            state=state,
            message_counts=np.array(self._network.message_counts),
            number_counts=np.array(self._network.number_counts),
            iterations=len(self._ends),
            checks=stop.checks if stop else [],
            totals=stop.totals if stop else {},
            ends=self._ends,
            record=self._recorder.finish() if self._settings.recorded else None,
            seconds=seconds,
            interrupted=interrupted,
        )

    def _last_snapshot(self) -> Snapshot:
        point, program = self._estimate.point, self._shard.program
        if not isinstance(point, Answer):
            point = Answer(point, np.zeros(program.size), np.full(program.row_count, np.nan))
        return Snapshot(point, self._estimate.price)


def _is_infeasible_alone(shard: Shard, agent: int) -> bool:
    """Asked without costs, since huge prices can also defeat a solver."""
    program = shard.program
    rows, columns = program.jacobian_entries
    own = program.restricted(
        np.flatnonzero(shard.variable_agent == agent),
        np.unique(rows[shard.variable_agent[columns] == agent]),
    )
    return run_ipopt(own.with_cost(np.zeros(own.size))).outcome == Status.INFEASIBLE
