"""Parallel ADMM with a tracked mismatch: Algorithm 1 of Liu, Zhu, Xu and Chen.

Each slot holds a price y and an estimate e of its row's mean mismatch. With Metropolis weights w:

    σ ← Σ w·e      φ ← Σ w·y
    x ← argmin f(x) − φ·g(x) + ρ/2·(g(x) − g + σ)²
    e ← σ + g(x) − g      y ← φ − ρ·e      g ← g(x)
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from decomposers.agents import Agents, Links
from decomposers.method import Estimate, Method


@dataclass
class TrackingAdmm(Method):
    name = "tracking-admm"
    needs_reliable_links = True  # a lost message breaks Σ e = Σ g for good

    rho: float | None = None  # by default from the data, for each kind of row

    def __post_init__(self) -> None:
        self.require_between("rho", 0)

    def iterate(self, agents: Agents, links: Links) -> Iterator[Estimate]:
        at = agents.arc_slot
        (far_degree,), _ = links.exchange(agents.degree[at])
        weight = 1 / (1 + np.maximum(agents.degree[at], far_degree))
        rho = self.rho or agents.typical_price / agents.typical_quantity * 0.3
        price = agents.start_price
        mismatch = injection = agents.injection(agents.start)
        while True:
            (far_mismatch, far_price), _ = links.exchange(mismatch[at], price[at])
            sigma = mismatch + agents.over_arcs(weight * (far_mismatch - mismatch[at]))
            phi = price + agents.over_arcs(weight * (far_price - price[at]))
            answer = agents.respond(phi, rho, around=injection - sigma)
            previous, injection = injection, agents.injection(answer.x)
            mismatch = sigma + injection - previous
            price = phi - rho * mismatch
            yield Estimate(answer, price)
