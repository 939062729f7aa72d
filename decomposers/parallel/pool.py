"""Run a decomposed model on several ranks, and put their outcomes together."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace

import numpy as np

from decomposers.method import Method
from decomposers.parallel.assignment import split_agents
from decomposers.parallel.job import Job, OnCheck, packed
from decomposers.parallel.launch import LaunchedPool
from decomposers.parallel.mpiexec import launcher_size
from decomposers.parallel.serve import RankPool, rank_pool
from decomposers.partition.shard import Scales, Shard, State, make_shards
from decomposers.partition.split import Split
from decomposers.runtime.loop import Outcome, Settings
from decomposers.runtime.record import Recording
from mesmodel.errors import CaseError
from mesmodel.statuses import Status
from mesmodel.support.arrays import Array

_WORST_FIRST = (
    Status.DIVERGED,
    Status.TIME_LIMIT,
    Status.ROUND_LIMIT,
    Status.STALLED,
    Status.NO_SCHEDULE,
    Status.CONVERGED,
)
_kept: ContextVar[list[LaunchedPool] | None] = ContextVar("kept", default=None)


def default_workers() -> int:
    """All ranks once `use_mpi_ranks` has taken them, and otherwise one."""
    return rank_pool().size if rank_pool.cache_info().currsize else 1


@contextmanager
def kept_workers() -> Iterator[list[LaunchedPool]]:
    """Workers that a run starts in here serve the later runs too, and end on the way out."""
    if (outer := _kept.get()) is not None:
        yield outer
        return
    pools: list[LaunchedPool] = []
    token = _kept.set(pools)
    try:
        yield pools
    finally:
        _kept.reset(token)
        for pool in pools:
            pool.close()


def run_on_ranks(
    split: Split,
    method: Method,
    settings: Settings,
    workers: int,
    start: State | None,
    on_check: OnCheck,
) -> Outcome:
    """`workers` is at least two, and at most the number of agents."""
    with worker_pool(workers) as pool:
        shards = make_shards(split, split_agents(split, workers), start)
        sent = packed(method)
        outcomes = pool.run([Job(shard, sent, settings) for shard in shards], on_check)
    return _merged(shards, outcomes)


@contextmanager
def worker_pool(size: int, *modules: str) -> Iterator[LaunchedPool | RankPool]:
    """The workers import `modules` while the caller goes on."""
    if launcher_size() > 1:
        if size > rank_pool().size:
            raise CaseError(
                f"workers is {size}, but mpiexec started {launcher_size()} ranks. "
                "Leave workers out, or start more ranks."
            )
        for module in modules:
            rank_pool().load(module, size)
        yield rank_pool()
        return
    if size > (most := max(16, 2 * (os.cpu_count() or 1))):
        raise CaseError(
            f"workers is {size}, on a machine with {os.cpu_count()} cores. Give at most {most}, "
            "or start the ranks on more machines with mpiexec."
        )
    with kept_workers() as pools:
        if pools and pools[0].size < size:
            pools.pop().close()
        if not pools:
            pools.append(LaunchedPool(size, *modules))
        try:
            yield pools[0]
        except BaseException:
            pools.pop().close()
            raise


def _merged(shards: Sequence[Shard], outcomes: Sequence[Outcome]) -> Outcome:
    def whole(ids: Sequence[Array], parts: Sequence[Array]) -> Array:
        return np.concatenate(parts, axis=-1)[..., np.argsort(np.concatenate(ids))]

    variables = [shard.variable_ids for shard in shards]
    slots = [shard.row_trees.ids for shard in shards]
    rows = [shard.row_ids for shard in shards]
    arcs = [shard.arc_ids for shard in shards]
    states = [outcome.state for outcome in outcomes]
    # Ranks that were cut short may be some rounds apart, or may not have begun.
    remembered = [name for name in states[0].memory if all(name in s.memory for s in states)]
    record = None
    if records := [outcome.record for outcome in outcomes if outcome.record]:
        kept = min(len(each.rounds) for each in records)
        rounds, x, prices, multipliers = zip(
            *([a[:kept] for a in each] for each in records), strict=True
        )
        record = Recording(
            rounds[0], whole(variables, x), whole(slots, prices), whole(rows, multipliers)
        )
    scales = None
    if len(agreed := [state.scales for state in states if state.scales]) == len(states):
        parts = zip(
            *((each.quantity, each.price, each.first_price) for each in agreed), strict=True
        )
        quantity, price, first_price = (whole(slots, part) for part in parts)
        scales = Scales(quantity, price, agreed[0].money, first_price)
    return replace(
        combined(outcomes),
        x=whole(variables, [outcome.x for outcome in outcomes]),
        price=whole(slots, [outcome.price for outcome in outcomes]),
        row_multipliers=whole(rows, [o.row_multipliers for o in outcomes]),
        state=State(
            whole(variables, [state.x for state in states]),
            whole(slots, [state.price for state in states]),
            {name: whole(arcs, [state.memory[name] for state in states]) for name in remembered},
            scales,
        ),
        record=record,
    )


def combined(outcomes: Sequence[Outcome]) -> Outcome:
    """The status, counts and checks of all ranks. The answer is still one rank's."""

    def total(counts: Sequence[Array]) -> Array:
        length = max(map(len, counts))
        return np.sum([np.pad(each, (0, length - len(each)), "edge") for each in counts], axis=0)

    # A rank that ended the run has notes, and those that only followed it have none.
    worst = min(outcomes, key=lambda o: (not o.notes, _WORST_FIRST.index(o.status)))
    bounds = [outcome.bound for outcome in outcomes if outcome.bound is not None]
    return replace(
        worst,
        bound=sum(bounds) if bounds else None,
        message_counts=total([outcome.message_counts for outcome in outcomes]),
        number_counts=total([outcome.number_counts for outcome in outcomes]),
        iterations=min(outcome.iterations for outcome in outcomes),
        checks=[check for outcome in outcomes for check in outcome.checks],
        totals={
            k: sum((o.totals.get(k, np.nan * first) for o in outcomes[1:]), first)
            for k, first in outcomes[0].totals.items()
        },
        ends=outcomes[0].ends,
        seconds=max(outcome.seconds for outcome in outcomes),
        interrupted=any(outcome.interrupted for outcome in outcomes),
    )
