"""Whether an answer of the cone relaxation is a real power flow, and its angles if it is."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

from mesmodel.building.physics.layout import Wiring
from mesmodel.components import Line
from mesmodel.components.algebra import values_of
from mesmodel.components.modes import IDLE, TOLERANCE
from mesmodel.support.wording import listing, period_list

_OF_LOOPS = 1e-3  # of the largest flow: what an angle's mismatch may amount to


class _Solved(NamedTuple):
    line: Line
    size: np.ndarray  # of its apparent power
    excess: np.ndarray  # the apparent loss that no current causes
    spread: np.ndarray  # angle[from] − angle[to]
    impedance: np.ndarray


def _solved(model: pyo.ConcreteModel, layout: Wiring) -> list[_Solved]:
    found = []
    for line in layout.ac:
        if line.name in model.line and (block := model.line[line.name]).active:
            w = values_of(model.router[line.from_].voltage_squared) / line.tap**2
            q = values_of(block.reactive_flow) + layout.base_power * line.charging / 2 * w
            power = (values_of(block.flow) + 1j * q) * line.is_closed
            z = (line.resistance + 1j * line.reactance) / layout.base_power
            excess = values_of(block.apparent_loss) - abs(z) * abs(power) ** 2 / w
            spread = np.angle(w - z.conj() * power) + np.radians(line.shift)
            found.append(_Solved(line, abs(power), excess, spread, abs(z)))
    return found


def recovered_angles(model: pyo.ConcreteModel, layout: Wiring) -> dict[str, np.ndarray]:
    return _angles(_solved(model, layout), len(model.periods))


def _angles(lines: list[_Solved], periods: int) -> dict[str, np.ndarray]:
    """Along the tree of the least impedances, from zero at one body of each island."""
    import networkx as nx  # slow to load, and most cases never need it

    angles = {end: np.zeros(periods) for each in lines for end in (each.line.from_, each.line.to)}
    closed = np.array([each.line.is_closed for each in lines]).reshape(-1, periods)
    for pattern in np.unique(closed, axis=1).T:
        when, graph = (pattern == closed.T).all(axis=1), nx.MultiGraph()
        for each in (each for each, is_closed in zip(lines, pattern, strict=True) if is_closed):
            graph.add_edge(each.line.from_, each.line.to, weight=each.impedance.max(), solved=each)
        tree = nx.Graph(nx.minimum_spanning_tree(graph))
        for island in nx.connected_components(tree):
            for near, far in nx.bfs_edges(tree, max(sorted(island), key=graph.degree)):
                each = tree[near][far]["solved"]
                fall = each.spread if each.line.from_ == near else -each.spread
                angles[far][when] = (angles[near] - fall)[when]
    return angles


def inexact_flows(model: pyo.ConcreteModel, layout: Wiring) -> list[str]:
    """A warning for cones that are not tight, and one for loops whose angles do not add up."""
    lines = _solved(model, layout) if layout.settings.power_flow == "soc" else []
    angles = _angles(lines, len(model.periods)) if lines else {}
    largest = max((each.size.max() for each in lines), default=0.0)
    loose, twisted = {}, {}
    for line, size, excess, spread, impedance in lines:
        loose[line.name] = excess > TOLERANCE * max(size.max(), 10 * IDLE * largest)
        gap = angles[line.from_] - angles[line.to] - spread
        twisted[line.name] = line.is_closed & (np.abs(gap) > _OF_LOOPS * largest * impedance)
    warnings = []
    for found, faults in (
        ("the losses of {} are above what the currents cause", loose),
        ("the angles do not add up round the loops through {}", twisted),
    ):
        if names := [name for name, wrong in faults.items() if wrong.any()]:
            periods = np.flatnonzero(np.any(list(faults.values()), axis=0)).tolist()
            when = f" in {period_list(periods)}" * (len(model.periods) > 1)
            warnings.append(
                f"The cone relaxation is not exact: {found.format(listing(names))}{when}. The "
                'objective is a lower bound. For a real power flow, use power_flow="ac".'
            )
    return warnings
