"""A second local optimum, at which compressors and regulators are closed where that pays.

A barrier keeps every complementary row, flow·breach ≤ 0, on the side where gas passes. So the
agents solve again without those rows, and put back only those that the answer breaks, until it
breaks none. An all-reduce after each solve tells them all its cost, and whether any is broken.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from decomposers.agents import Agents
from decomposers.diving.figures import AgentFigures
from decomposers.diving.runs import Runs
from decomposers.network.exchange import RunOver
from decomposers.runtime.loop import Outcome
from mesmodel.statuses import Status
from mesmodel.support.arrays import Array

_HELD = 1e-3  # times the tolerance: the share of a typical flow that a closed station may pass
_CUT_SHORT = "A limit ended the search for compressors and regulators that had better close."


class _SolveTotals(NamedTuple):
    cost: float  # infinite if the solve failed
    uncertainty: float  # that the stop leaves in it
    breaks_any: bool


def with_closing(runs: Runs, rows: Array) -> Outcome:
    """The cheaper of the two answers, or the first run where neither converged."""
    shard, program = runs.shard, runs.shard.program
    best, is_done = runs.solve(program, shard.start), False
    with suppress(RunOver):
        first, dropped = _heard(runs, best, np.zeros_like(rows)), rows
        while not is_done:
            upper = np.where(dropped, np.inf, program.row_upper)
            other = runs.solve(replace(program, row_upper=upper), shard.start)
            heard = _heard(runs, other, broken := dropped & _broken(runs, other))
            is_cheaper = heard.cost < first.cost - first.uncertainty
            best = other if is_cheaper and not heard.breaks_any else best
            is_done, dropped = not (is_cheaper and heard.breaks_any), dropped & ~broken
    notes = [_CUT_SHORT] if best.status == Status.CONVERGED and not is_done else best.notes
    interrupted = any(outcome.interrupted for _, outcome in runs.outcomes)
    return replace(runs.in_all(best), notes=notes, interrupted=interrupted)


def _broken(runs: Runs, outcome: Outcome) -> Array:
    """The local rows that are above their bounds."""
    program, x, scales = runs.shard.program, outcome.x, outcome.state.scales
    if outcome.status != Status.CONVERGED or scales is None:
        return np.zeros(program.row_count, bool)
    terms = abs(program.jacobian(x)) @ Agents(runs.shard, scales).sizes.variable
    return program.row_values(x) - program.row_upper > _HELD * runs.settings.tol * terms


def _heard(runs: Runs, outcome: Outcome, broken: Array) -> _SolveTotals:
    """Raises `RunOver` on all ranks alike, where a limit or Ctrl-C has ended the solve."""
    shard, has_failed = runs.shard, outcome.status != Status.CONVERGED
    is_over = outcome.interrupted or outcome.status == Status.TIME_LIMIT
    count, (rows, columns) = len(shard.names), shard.program.jacobian_entries
    sums = (
        np.zeros((2, count)) if has_failed else AgentFigures(shard).money(outcome.x, outcome.price)
    )
    flags = np.outer([has_failed, is_over, False], np.ones(count))
    flags[2, shard.variable_agent[columns[broken[rows]]]] = 1.0
    (cost, traded), highest = runs.reduce(lambda trees: trees.agree(sums, flags))
    has_failed, is_over, breaks_any = (bool(flag) for flag in highest)
    if is_over:
        raise RunOver
    return _SolveTotals(math.inf if has_failed else cost, runs.settings.tol * traded, breaks_any)
