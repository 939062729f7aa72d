"""A cheap residual says when a full check could pass. It never decides that one has.

    r = the method's largest residual by arc, over all agents

r goes up the spanning tree whenever a check is due. The root calls for every full check while r,
falling on as it has, would be within 30·tol by the time that the call takes effect.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from decomposers.network.trees import TreeReduction, Trees
from decomposers.scaling.votes import coarse
from mesmodel.support.arrays import Array, largest

NEAR = 30.0  # times `tol`


class Screening:
    def __init__(self, trees: Trees, tol: float, at_root: Callable[[int, float], None]) -> None:
        """`at_root` gets each r, with its round."""
        self._trees, self._tol, self._at_root = trees, tol, at_root
        self._arc_agent = trees.shard.slot_agent[trees.shard.arc_slot]
        self._round_trip = 2 * int(trees.shard.topology.depth.max())
        self._calls = [(0, False)]  # each with the round from which it holds
        self._last, self._was_far, self._said = 0.0, True, False
        self.insists = False  # at the root: the full checks themselves ask for more
        trees.listen("call", lambda news, since: self._calls.append((since, bool(news[0]))), 1)

    @property
    def is_called(self) -> bool:
        now = self._trees.network.round
        return next(called for since, called in reversed(self._calls) if since <= now)

    def start(self, by_arc: Array, spacing: int) -> None:
        """`spacing` is the number of rounds until the next check is due."""
        trees, round_ = self._trees, self._trees.network.round
        worst = coarse(largest(self._arc_agent, by_arc, len(trees.shard.names)), np.floor)
        # The first check of a call only shows the next one what stands still.
        ahead = math.ceil(self._round_trip / spacing) + 1
        reduction = TreeReduction(trees, ("screen", round_), trees.shard.agent_tree, [], [worst])
        reduction.start(lambda _, totals: self._decide(round_, float(totals[0, 0]), ahead))

    def _decide(self, round_: int, residual: float, ahead: int) -> None:
        self._at_root(round_, residual)
        fall = residual / self._last if residual < self._last else 1.0
        is_far = NEAR * self._tol < residual * fall**ahead < np.inf
        # A gap costs the two checks after it, so one r that is far off does not end a call.
        calls = self.insists or not (is_far and self._was_far)
        self._last, self._was_far = residual, is_far
        if calls != self._said:
            self._said = calls
            self._trees.announce("call", np.array([calls]))
