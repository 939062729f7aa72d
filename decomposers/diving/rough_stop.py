"""The stop of a solve that only guides the search. No answer and no bound rests on it.

    cost  = Σ f(x) − Σ ȳ·m      over the rows, with m the mismatch and ȳ the agents' mean price
    doubt = Σ Q·Y·(a + b)·max(a, b),   a = |m| / Q,   b = (max y − min y) / Y

Q and Y are a row's typical quantity and price. Each x must be its agent's best answer to its own
prices y. Then the cost's error is of second order, as the doubt is, and soon small. The run ends
once the doubt is within `tol` of the value traded, or the cost is clearly above the cutoff.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from decomposers.agents import Agents
from decomposers.diving.figures import AgentFigures
from decomposers.method import Estimate
from decomposers.network.trees import TreeReduction
from decomposers.partition.routes import ROOT
from decomposers.termination.check import Check
from decomposers.termination.stopping import Stop
from mesmodel.statuses import Status
from mesmodel.support.arrays import Array

_SURE = 0.3  # of the doubt: the cost is seldom further off
_LEAST_TRADE = 1e-3  # of Q·Y, added to the value traded for where all prices are zero


class RoughStop(Stop):
    def __init__(self, figures: AgentFigures, cutoff: float, money: list[float], *rest: Any):
        """`money` gets the cost and the value traded, once the agents have heard them."""
        super().__init__(*rest)
        self._figures, self._cutoff, self._money = figures, cutoff, money
        self._trees.listen("money", self._hear_money, width=2)

    def attend(self, agents: Agents) -> None:
        self._agents, self._rescale_round = agents, np.inf

    def watch(self, estimate: Estimate) -> None:
        trees, agents, shard = self._trees, self._agents, self._trees.shard
        if (now := trees.network.round) < self._next_round:
            return
        self._next_round = now + max(2, now // 10)
        x, price, count = estimate.x, estimate.price, len(shard.names)

        def at_row_roots(slots: Array, totals: Array) -> None:
            (mismatch, mean, *extremes), typical = totals, agents.scales.take(slots)
            errors = np.abs([mismatch / typical.quantity, sum(extremes) / typical.price])
            shares = np.full(len(slots), _LEAST_TRADE), errors.sum(axis=0) * errors.max(axis=0)
            report = [-mean * mismatch, *(typical.quantity * typical.price * shares)]
            overall.add(shard.slot_agent[slots], np.array(report))

        own = [*self._figures.money(x, price, is_paid=False), np.zeros(count)]
        overall = TreeReduction(trees, ("agents", now), shard.agent_tree, own, [])
        roots = shard.slot_agent[shard.row_trees.parent == ROOT]
        overall.awaited += np.bincount(roots, minlength=count)
        overall.start(lambda _, totals: self._judge(*totals[:, 0]))
        by_slot = [agents.injection(x), price / shard.slot_count], [price, -price]
        TreeReduction(trees, ("rows", now), shard.row_trees, *by_slot).start(at_row_roots)

    def _judge(self, cost: float, traded: float, doubt: float) -> None:
        if self._on_check:  # for the progress bar
            self._on_check(Check(self._trees.network.round, *[(doubt / (traded or 1)) ** 0.5] * 6))
        is_known = doubt <= self._tol * traded or cost - _SURE * doubt > self._cutoff
        if is_known and not self._announced:
            self._announced = True
            self._trees.announce("money", np.array([cost, traded]))

    def _hear_money(self, news: Array, finish: int) -> None:
        network = self._trees.network
        if finish <= network.last_round:
            network.last_round, self.verdict = finish, Status.CONVERGED
            self._money += news.tolist()
