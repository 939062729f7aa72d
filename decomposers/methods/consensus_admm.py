"""Relaxed ADMM on the agreement of prices: the default method.

Each arc keeps a penalty c, and what it has heard of its neighbour's price (Y) and of the
quantity between them (W). With z = c·Y + W, and sums over a slot's arcs:

    x ← argmin f(x) + Σ (Σz − g(x))² / (2·Σc)
    y ← (Σz − g(x)) / Σc        w ← z − c·y        send (y, w, c)
    on hearing (y', w', c'):    Y ← Y + α·(y' − Y)      W ← W + α·(−w' − W)

The rounds are cut into epochs, at whose ends the penalties adapt. So on reliable links, c is sent
in an epoch's first round alone.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from decomposers.agents import Agents, Links
from decomposers.kernels import choose, each, fused
from decomposers.method import Estimate, Method
from decomposers.methods._risk import with_reweighting
from mesmodel.support.arrays import Array

_FIRST_PENALTY = 0.6  # times the typical quantity over the typical price
_PENALTY_RANGE = 1e4  # either way from the first; beyond it local problems lose their accuracy
_FADE = 50  # the epoch by which adaptation has lost half its strength
_SHORTEST_EPOCH = 5
_EPOCH_SHARE = 0.06  # of the rounds so far
_ANCHOR_FROM = 100  # a run that is still going by this round is circling its optimum


@dataclass
class ConsensusAdmm(Method):
    name = "consensus-admm"

    penalty: float | None = None  # the first c, in quantity over price; by default from the data
    relaxation: float = 0.7
    adapt: bool = True
    anchor: bool = True

    def __post_init__(self) -> None:
        self.require_between("penalty", 0)
        self.require_between("relaxation", 0, 1)

    @property
    def rescales(self) -> bool:
        return self.adapt

    def iterate(self, agents: Agents, links: Links) -> Iterator[Estimate]:
        return with_reweighting(self._iterate, agents, links)

    def _iterate(self, agents: Agents, links: Links) -> Iterator[Estimate]:
        at, penalties = agents.arc_slot, _Penalties(agents, self.penalty)
        c, tracked = penalties.c, np.zeros((2, len(_Tracked._fields), len(at)))
        prices, trades = _Tracked(*tracked[0]), _Tracked(*tracked[1])
        prices.value[:] = agents.recall("price", agents.start_price[at])
        trades.value[:] = agents.recall("trade", 0)
        memory = {"penalty": c, "price": prices.value, "trade": trades.value}
        follows, steady = np.flatnonzero(~agents.arc_leads), np.ones(len(at), bool)
        summed_c, rounds, z = None, 0, np.empty(len(at))
        for epoch in count():
            anchored = self.anchor and rounds >= _ANCHOR_FROM
            prices.anchor[:], trades.anchor[:] = prices.value, trades.value
            length = max(_SHORTEST_EPOCH, int(_EPOCH_SHARE * rounds))
            for k in range(1, length + 1):
                if summed_c is None or not np.array_equal(c, summed_c):
                    summed_c, d = c.copy(), agents.over_arcs(c)
                    stiffness = 1 / d
                np.multiply(c, prices.value, out=z)
                z += trades.value
                u = agents.over_arcs(z)
                answer = agents.respond(u / d, stiffness)
                price = (u - agents.injection(answer.x)) / d
                y = price.take(at)
                w = c * y
                np.subtract(z, w, out=w)
                sends_c = k == 1 or not links.are_reliable
                (far_y, far_w, *far_c), fresh = links.exchange(y, w, *[c] * sends_c)

                missed = np.flatnonzero(~fresh)
                steady[missed], kept = False, tracked[:, :, missed]
                step = steady, float(self.relaxation), anchored, 1 / (k + 1) if k < length else 0.0
                _hear(y, far_y, 1.0, prices, *step)
                _hear(w, far_w, -1.0, trades, *step)
                tracked[:, :, missed] = kept
                if sends_c:
                    told = follows[fresh[follows]]
                    c[told] = far_c[0][told]
                    first = np.flatnonzero(penalties.receipts < 0)  # a first message is no change
                    prices.changes[first] = trades.changes[first] = 0.0
                penalties.receipts += fresh
                residual = partial(_disagreement, agents, y, far_y, w, far_w)
                yield Estimate(answer, price, memory, residual=residual)
            rounds += length
            if self.adapt:
                penalties.adapt(prices.changes, trades.changes, 1 / (1 + epoch / _FADE))


def _disagreement(agents: Agents, y: Array, far_y: Array, w: Array, far_w: Array) -> Array:
    price, quantity = agents.typical_price, agents.typical_quantity
    at = agents.arc_slot
    return np.maximum(np.abs(y - far_y) / price[at], np.abs(w + far_w) / quantity[at])


class _Tracked(NamedTuple):
    """What each arc keeps of the price, or of the quantity."""

    value: Array  # Y or W
    anchor: Array  # that at the epoch's start
    agreed: Array  # the mean of both ends' latest
    changes: Array  # of that mean: the sum of their squares since the penalty adapted


@fused
def _hear(
    sent: Array,
    received: Array,
    sign: float,
    heard: _Tracked,
    steady: Array,
    relaxation: float,
    anchored: bool,
    pull: float,  # zero in an epoch's last round
) -> None:
    value, anchor, last, changes = heard
    for a in each(len(sent)):
        far = sign * received[a]
        agreed = 0.5 * (sent[a] + far)
        changes[a] += (agreed - last[a]) ** 2
        last[a] = agreed
        moved = value[a] + relaxation * (far - value[a])
        # Halpern's iteration: a full step, drawn back to the epoch's start. This damps the slow
        # circling of linear costs, but needs a link that misses nothing.
        if anchored:
            moved = choose(steady[a], far + pull * (anchor[a] - far) if pull else agreed, moved)
        value[a] = moved


class _Penalties:
    """Each link's leading end moves c towards the ratio of how its quantity and price change."""

    def __init__(self, agents: Agents, first: float | None) -> None:
        quantity = agents.typical_quantity[agents.arc_slot]
        price = agents.typical_price[agents.arc_slot]
        self._first = np.broadcast_to(first or _FIRST_PENALTY * quantity / price, price.shape)
        # An earlier run's penalties suit the limits that bound then, so go half way back.
        self.c = np.sqrt(agents.recall("penalty", self._first, scaled=True) * self._first)
        self._leads = agents.arc_leads
        self._noise = (1e-9 * quantity) ** 2  # a link that has settled keeps its penalty
        self.receipts = np.full(len(self.c), -1, np.int32)

    def adapt(self, of_price: Array, of_quantity: Array, strength: float) -> None:
        """Use the squared changes of the links that have heard enough, and clear them."""
        ready = np.flatnonzero(self._leads & (self.receipts >= _SHORTEST_EPOCH - 1))
        c, noise, first = self.c[ready], self._noise[ready], self._first[ready]
        ratio = (of_quantity[ready] + noise) / (c**2 * of_price[ready] + noise)
        adapted = c * np.clip(ratio**0.25, 1 / 4, 4) ** strength
        self.c[ready] = adapted.clip(first / _PENALTY_RANGE, first * _PENALTY_RANGE)
        of_price[ready] = of_quantity[ready] = self.receipts[ready] = 0
