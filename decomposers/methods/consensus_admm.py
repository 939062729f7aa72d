"""Relaxed ADMM on the agreement of prices: the default method."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np

from decomposers.agents import Agents, Links
from decomposers.method import Estimate, Method


@dataclass
class ConsensusAdmm(Method):
    name = "consensus-admm"

    penalty: float | None = None
    relaxation: float = 0.7
    adapt: bool = True

    def iterate(self, agents: Agents, links: Links) -> Iterator[Estimate]:
        at = agents.arc_slot
        first = (agents.typical_quantity / agents.typical_price)[at] * 0.3
        c = agents.recall("penalty", self.penalty or first)
        heard_price = agents.recall("price", agents.start_price[at])
        heard_trade = agents.recall("trade", 0.0)
        R, S, last_w, last_y = (np.zeros(len(at)) for _ in range(4))
        for k in count(1):
            z = c * heard_price + heard_trade
            d, u = agents.over_arcs(c), agents.over_arcs(z)
            answer = agents.respond(u / d, 1 / d)
            price = (u - agents.injection(answer.x)) / d
            y = price[at]
            w = z - c * y
            (far_y, far_w, far_c), fresh = links.exchange(y, w, c)
            step = self.relaxation * fresh
            heard_price += step * (far_y - heard_price)
            heard_trade += step * (-far_w - heard_trade)
            c = np.where(fresh & ~agents.arc_leads, far_c, c)
            mw, my = (w - far_w) / 2, (y + far_y) / 2
            R += fresh * (mw - last_w) ** 2
            S += fresh * (my - last_y) ** 2
            last_w, last_y = np.where(fresh, mw, last_w), np.where(fresh, my, last_y)
            if k % 10 == 0:
                f = np.clip(((R + 1e-30) / (c * c * S + 1e-30)) ** 0.25, 0.25, 4) ** (
                    1 / (1 + k / 100)
                )
                c = np.where(agents.arc_leads, np.clip(c * f, first / 1000, first * 1000), c)
                R[:] = S[:] = 0
            yield Estimate(
                answer, price, {"penalty": c, "price": heard_price, "trade": heard_trade}
            )
