"""A CVaR, minimised by reweighting the scenarios.

    (1 − ω)·E[cost] + ω·CVaR[cost] = max over λ of Σ (base + λ)·cost,   0 ≤ λ ≤ cap,  Σ λ = ω

λ is the price of the tail rows, and every price in a scenario is proportional to base + λ. A method
that moved each price by itself would therefore creep. Here it runs with λ held. Now and then the
agents add up each scenario's cost over their links, take a projected gradient step on λ, and scale
that scenario's prices along. Where λ does not settle, as when linear costs tie two scenarios, the
method takes the tail rows over. The stop checks the whole problem throughout.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
from scipy import sparse

from decomposers.agents import Agents, Links
from decomposers.local.solver import Answer
from decomposers.method import Estimate
from decomposers.partition.risk import NONE, RiskLabels
from decomposers.partition.shard import State
from mesmodel.support.arrays import Array, summed

_SPACING = 25  # iterations between two sums of the costs
_MOST_REVERSALS = 6
_FIRST_STEP = 100.0  # caps, over the costs' range: far enough to reach a vertex


def with_reweighting(
    iterate: Callable[[Agents, Links], Iterator[Estimate]], agents: Agents, links: Links
) -> Iterator[Estimate]:
    if (risk := agents._shard.risk) is None:
        yield from iterate(agents, links)
        return
    tails = _TailRows(agents, risk)
    ascent = _Ascent(risk, tails.start_weights(links))
    view = _HeldWeights.of(agents, tails, ascent.weights, agents._shard.start)
    estimates, costs = iterate(view, links), np.zeros(len(risk.cap))
    while ascent.reversals <= _MOST_REVERSALS:
        for estimate in islice(estimates, _SPACING):
            yield tails.completed(estimate, costs, ascent.weights)
        costs = tails.costs(estimate.x, links)
        yield (whole := tails.completed(estimate, costs, ascent.weights))
        before = ascent.weights
        if ascent.step(costs):
            factors = np.append((risk.base + ascent.weights) / (risk.base + before), 1.0)
            start = _scaled(whole, factors[risk.row_scenario], agents.arc_slot)
            view = _HeldWeights.of(agents, tails, ascent.weights, start)
            estimates = iterate(view, links)
    yield from iterate(tails.handed_over(view, whole.x, links), links)


def _scaled(estimate: Estimate, factors: Array, arc_slot: Array) -> State:
    memory = dict(estimate.memory)
    memory["price"] = memory["price"] * factors[arc_slot]
    memory["penalty"] = memory["penalty"] / factors[arc_slot]
    return State(estimate.x, estimate.price * factors, memory)


class _Ascent:
    """Every agent takes the same steps, from the same sums."""

    def __init__(self, risk: RiskLabels, weights: Array) -> None:
        self._risk, self.weights, self.reversals = risk, weights, 0
        self._length, self._move, self._costs = np.nan, np.zeros(len(weights)), weights

    def step(self, costs: Array) -> bool:
        """Returns whether the weights have moved."""
        risk, move, spread = self._risk, self._move, np.ptp(costs)
        if not spread > 0:
            return False
        longest = _FIRST_STEP * risk.cap.max() / spread
        self._length = np.fmin(2 * self._length, longest)
        if move @ costs < 0:  # the last step went past the top: take the secant
            self.reversals += 1
            self._length = move @ move / (move @ (self._costs - costs))
        weights = projected(self.weights + self._length * (costs - costs.mean()), risk)
        self._move, self._costs = weights - self.weights, costs
        if np.abs(self._move).max() <= 1e-9 * risk.total:
            self._move = np.zeros(len(weights))
            return False
        self.weights = weights
        return True


def projected(point: Array, risk: RiskLabels) -> Array:
    """The nearest λ within its caps that adds up to the total."""
    shifts = np.sort(np.append(point, point - risk.cap))[::-1]
    totals = np.clip(point - shifts[:, None], 0, risk.cap).sum(axis=1)
    weights = np.clip(point - np.interp(risk.total, totals, shifts), 0, risk.cap)
    at_ends = np.where(weights > risk.cap / 2, risk.cap, 0.0)
    return np.where(np.abs(weights - at_ends) < 1e-11 * risk.total, at_ends, weights)


class _TailRows:
    """An agent's part of a tail row is its cost in that scenario, with a slack."""

    def __init__(self, agents: Agents, risk: RiskLabels) -> None:
        self._agents, self._risk, shard = agents, risk, agents._shard
        self.slots = slots = np.flatnonzero(risk.is_tail)
        self.scenario, coupling = risk.row_scenario[slots], sparse.coo_array(shard.coupling[slots])
        self._slacks = coupling.col[shard.is_slack[coupling.col]]
        self._shares = coupling.col[shard.is_share[coupling.col]]
        self._share_rows = agents.program.matrix[:, self._shares].tocsc().indices
        # Each member has one variable that takes up a loose row: its slack, or else its share.
        is_elastic = np.zeros(agents.program.size, bool)
        is_elastic[self._shares] = np.isinf(agents.program.row_lower[self._share_rows])
        takes_up = (shard.is_slack | is_elastic)[coupling.col]
        self._takers, self._signs = coupling.col[takes_up], coupling.data[takes_up]
        self._taker_slots = coupling.row[takes_up]
        self._members = np.ones(len(risk.cap))

    def _added_up(self, by_slot: Array, links: Links) -> Array:
        agents, count = self._agents, len(self._agents.names)
        places = self.scenario * count + agents.slot_agent[self.slots]
        sums = [summed(places, each, len(self._risk.cap) * count) for each in by_slot]
        totals, _ = links.agree(np.reshape(sums, (-1, count)), np.zeros((0, count)))
        return totals.reshape(len(by_slot), -1)

    def start_weights(self, links: Links) -> Array:
        """Those of an earlier run, or else the probabilities' share of the total."""
        agents, risk = self._agents, self._risk
        takes_part = np.bincount(self._taker_slots, minlength=len(self.slots))
        known = -(agents.start_price / agents.slot_count)[self.slots]
        self._members, weights = self._added_up(np.array([takes_part, known]), links)
        neutral = risk.total * risk.cap / risk.cap.sum()
        return projected(weights, risk) if weights.sum() > risk.total / 2 else neutral

    def _tight(self, x: Array, threshold: float, excess: Array) -> Array:
        program, risk = self._agents.program, self._risk
        x = np.where(risk.excess_of == NONE, x, excess[risk.excess_of])
        x[risk.is_threshold], x[self._slacks] = threshold, program.upper[self._slacks]
        x[self._shares] += (program.row_values(x) - program.row_upper)[self._share_rows]
        return x

    def costs(self, x: Array, links: Links) -> Array:
        parts = self._agents.injection(self._tight(x, 0.0, np.zeros(len(self._risk.cap))))
        return self._added_up(parts[None, self.slots], links)[0]

    def completed(self, estimate: Estimate, costs: Array, weights: Array) -> Estimate:
        """With the threshold, the excesses and the slacks that suit these costs and weights."""
        is_full, is_out = weights == self._risk.cap, weights == 0
        between = costs[~is_full & ~is_out]
        threshold = between.mean() if len(between) else costs[is_full].min()
        x = self._tight(estimate.x, threshold, is_full * np.maximum(costs - threshold, 0))
        slack = is_out * np.maximum(threshold - costs, 0) / self._members
        x[self._takers] += self._signs * slack[self.scenario[self._taker_slots]]
        price = estimate.price.copy()
        price[self.slots] = -weights[self.scenario]
        assert isinstance(estimate.point, Answer)
        return replace(estimate, point=estimate.point._replace(x=x), price=price)

    def handed_over(self, view: _HeldWeights, x: Array, links: Links) -> Agents:
        """The agents with their tail rows in force. Each counts its part from where it is at x."""
        agents, risk, start = copy.copy(self._agents), self._risk, view._shard.start
        assert start is not None
        is_tail, memory = risk.is_tail[agents.arc_slot], dict(start.memory)
        held = -view.weights[risk.row_scenario[agents.arc_slot]]
        for name, value in {"price": held, "trade": 0 * held, "penalty": np.nan * held}.items():
            memory[name] = np.where(is_tail, value, memory[name])
        agents._shard = replace(view._shard, start=replace(start, memory=memory))
        parts = agents.injection(x)[self.slots]
        mean = self._added_up(parts[None], links)[0][self.scenario] / agents.slot_count[self.slots]
        agents.share = agents.share.copy()
        agents.share[self.slots] += parts - mean
        return agents


class _HeldWeights(Agents):
    """The agents as a method sees them while each pays a given price for its tail rows."""

    weights: Array
    _whole: Agents
    _tails: _TailRows

    @classmethod
    def of(
        cls, agents: Agents, tails: _TailRows, weights: Array, start: State | None
    ) -> _HeldWeights:
        view, risk = cls.__new__(cls), tails._risk
        vars(view).update(vars(agents), weights=weights, _whole=agents, _tails=tails)
        view._shard = replace(agents._shard, start=start)
        factors = np.append(1 + weights / risk.base, 1.0)[risk.row_scenario]
        view.typical_price = agents.typical_price * factors
        return view

    def injection(self, x: Array) -> Array:
        return np.where(self._tails._risk.is_tail, 0.0, self._whole.injection(x))

    def respond(self, price: Array, penalty: Array | float, around: Array | float = 0.0) -> Answer:
        risk = self._tails._risk
        price = np.where(risk.is_tail, -self.weights[risk.row_scenario], price)
        return self._whole.respond(price, np.where(risk.is_tail, 0.0, penalty), around)
