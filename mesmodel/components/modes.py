"""The ways in which a real unit can run, where its model allows their convex hull."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from mesmodel.components.algebra import constrain
from mesmodel.errors import CaseError

TOLERANCE = 1e-4  # of a unit's size; distributed answers are good to about a tenth of this
IDLE = 1e-3  # of its carrier's largest net: the size of a part that does next to nothing

Mode = tuple[np.ndarray, np.ndarray]  # A and b of the convex set A·v ≤ b
ONE_WAY = [(np.eye(2)[[side]], np.zeros(1)) for side in (0, 1)]


@dataclass(frozen=True, eq=False)
class Modes:
    """In one period, the values v of `variables` must lie in one of the `modes`."""

    variables: Sequence[VarData]
    modes: Sequence[Mode]
    size: float  # what A·v − b is measured against

    def breaches(self, values: np.ndarray) -> list[float]:
        """How far the values lie outside each mode, as a share of the size."""
        return [float((a @ values - b).max()) / self.size for a, b in self.modes]


@runtime_checkable
class HasModes(Protocol):
    """A unit whose model is a relaxation."""

    breach: str  # what it does outside its modes, as the end of a sentence that names it

    def operating_modes(self, block: BlockData, volume: float) -> Iterator[Modes]:
        """The modes of a solved block. `volume` is the largest net of its carriers, anywhere."""


def add_one_way(
    exact: BlockData, forward: pyo.Var, backward: pyo.Var, reach: np.ndarray, where: np.ndarray
) -> None:
    """Add the binary `way[t]`, which lets one of two opposite flows run. `reach` limits both."""
    periods = np.flatnonzero(where & (reach > 0).all(axis=0)).tolist()
    if np.isinf(reach[:, periods]).any():
        name = forward.parent_block().index()
        flows = f"{forward.local_name} and {backward.local_name}"
        found = f"exact=True needs finite limits on {name}'s {flows}"
        raise CaseError(f"{found}. Give them, and a capacity_max where its size is a decision.")
    exact.way, (ahead, back) = pyo.Var(periods, domain=pyo.Binary), reach.tolist()
    rows = {("forward", t): forward[t] <= ahead[t] * exact.way[t] for t in periods}
    rows |= {("backward", t): backward[t] <= back[t] * (1 - exact.way[t]) for t in periods}
    constrain(exact, "one_way", rows)


def net_out(forward: pyo.Var, backward: pyo.Var) -> None:
    """Take the overlap out of two opposite flows."""
    for one, other in zip(forward.values(), backward.values(), strict=True):
        if (overlap := min(one.value or 0.0, other.value or 0.0)) > 0:
            one.set_value(one.value - overlap, skip_validation=True)
            other.set_value(other.value - overlap, skip_validation=True)


def one_way(forward: pyo.Var, backward: pyo.Var, size: float) -> Iterator[Modes]:
    """In each period, one of two opposite flows is zero."""
    return (Modes((forward[t], backward[t]), ONE_WAY, size) for t in forward)
