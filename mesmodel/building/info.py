"""What a built model knows about its case, beyond the equations."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

from mesmodel.support.graphs import connected_parts
from mesmodel.support.unit_names import UnitNames

if TYPE_CHECKING:
    import pandas as pd
    from pyomo.core.base.block import BlockData
    from pyomo.core.expr.relational_expr import EqualityExpression

    from mesmodel.building.physics.layout import Wiring
    from mesmodel.components import Body
    from mesmodel.periods.horizon import Horizon

POOL = "pool"
Cell = tuple[str, str, int]  # a node, a carrier and a period


@dataclass(frozen=True)
class ModelInfo:
    """Attached to every built model as `model.case_info`."""

    horizon: Horizon
    components: Mapping[str, Any]  # each unit and line by name, as it was when built
    agents: Mapping[str, str]  # each agent's body; routers that only relay are included
    links: tuple[tuple[str, str], ...]  # who may talk to whom
    warnings: tuple[str, ...] = ()
    # Each balance as it was built, which tells a rewritten one and says who trades in it.
    balances: Mapping[Cell, EqualityExpression] = field(default_factory=dict, repr=False)
    bodies: Mapping[str, Body] = field(default_factory=dict, repr=False)  # those that have a row
    layout: Wiring | None = field(default=None, repr=False)  # which lines obey which law
    # Each reserve and direction, with the names of the units that can hold it.
    reserves: Sequence[tuple[Any, str, list[str]]] = field(default=(), repr=False)
    units: UnitNames = field(default_factory=UnitNames)

    @property
    def labels(self) -> pd.Index:
        """The user's label or timestamp of each period."""
        return self.horizon.labels

    @property
    def step_hours(self) -> float:
        return self.horizon.step_hours


@dataclass(frozen=True)
class Uncertainty:
    """Attached to a model with scenarios as `model.uncertainty`."""

    probabilities: Mapping[str, float]
    risk_weight: float
    risk_level: float
    first_stage: Mapping[str, list[tuple[str, Any]]]  # by part, the name and index of each decision


def uncertainty_of(model: BlockData) -> Uncertainty | None:
    uncertainty = getattr(model, "uncertainty", None)
    return uncertainty if isinstance(uncertainty, Uncertainty) else None


def info_of(model: BlockData) -> ModelInfo | None:
    """The case behind a model, or None for a Pyomo model written without `System`."""
    info = getattr(model, "__dict__", {}).get("case_info")  # a block is slow to miss an attribute
    return info if isinstance(info, ModelInfo) else None


def joint_info(model: BlockData) -> ModelInfo | None:
    """The agents, links, bodies and parts of all the cases in a model, as if they were one.

    Namesakes are one agent or body. Cases with no agent in common are joined by one link.
    """
    infos = [info for _, info in cases_in(model)]
    if len(infos) < 2:
        return infos[0] if infos else None
    agents = {agent: body for info in infos for agent, body in info.agents.items()}
    links = list(dict.fromkeys(link for info in infos for link in info.links))
    links += pairwise(part[0] for part in connected_parts(agents, links))
    parts = {f"{k}:{n}": p for k, info in enumerate(infos) for n, p in info.components.items()}
    bodies = {name: body for info in infos for name, body in info.bodies.items()}
    return replace(infos[0], agents=agents, links=tuple(links), components=parts, bodies=bodies)


def cases_in(model: BlockData) -> Iterator[tuple[BlockData, ModelInfo]]:
    """The model and each active block of it that `System.build` wrote, as in a scenario tree."""
    for block in model.block_data_objects(active=True):
        if info := info_of(block):
            yield block, info


def named_cases(model: BlockData) -> dict[str, BlockData]:
    """The cases within a model that is none itself. Members of one block go by their index."""
    blocks = [] if info_of(model) else [block for block, _ in cases_in(model)]
    families = {id(block.parent_component()) for block in blocks}
    by_index = len(families) == 1 and blocks[0].parent_component().is_indexed()
    return {str(block.index()) if by_index else block.name: block for block in blocks}
