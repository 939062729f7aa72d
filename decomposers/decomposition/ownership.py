"""Which agent each variable belongs to, and who may talk to whom."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import networkx as nx
import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from scipy import sparse

from mesmodel.building.info import info_of, joint_info, uncertainty_of
from mesmodel.errors import CaseError
from mesmodel.program.program import Program
from mesmodel.reading.compiler import Compiled
from mesmodel.support.arrays import Array, joined
from mesmodel.support.wording import listing

NOBODY = -1

Part: TypeAlias = ComponentBase | str  # a block or a variable, or its name


def find_owners(
    compiled: Compiled, agents: Mapping[Any, Part | Iterable[Part]] | None
) -> tuple[list[str], Array]:
    """The agents' names, and the owner of each variable.

    The first that applies decides: the user's `agents`, the `agent` attribute of an enclosing
    block, the top-level block of a model written without `System`, the variable's neighbours.
    An auxiliary goes with the first variable of what it stands for.
    """
    info = joint_info(compiled.model)
    is_case = bool(info_of(compiled.model) or uncertainty_of(compiled.model))
    claims = _claims(compiled.model, agents or {})
    known = info.agents if info and not agents else ()
    number = {str(name): k for k, name in enumerate([*known, *(agents or ())])}
    variables, firsts = compiled.variables, compiled.siblings
    if claims:  # which may give the members of one component to different agents
        is_claimed = np.array([id(variable) in claims for variable in variables], bool)
        firsts = np.where(np.isin(firsts, firsts[is_claimed]), np.arange(len(firsts)), firsts)
    by_block: dict[int, str | None] = {}
    owner = np.full(len(variables), NOBODY)
    is_first = firsts == np.arange(len(firsts))
    for column in np.flatnonzero(is_first & ~compiled.auxiliary_columns).tolist():
        block = variables[column].parent_block()
        if id(block) not in by_block:
            by_block[id(block)] = _agent_of(block, claims, by_name=not is_case and not agents)
        name = claims.get(id(variables[column]), by_block[id(block)])
        if name is not None:
            owner[column] = number.setdefault(name, len(number))
    owner = owner[firsts]
    if (owner == NOBODY).all():
        raise CaseError(
            "No variable belongs to an agent. Put each agent's variables in a Block of its own, "
            "or pass agents={name: [blocks or variables]}."
        )
    owner = owner[compiled.anchors]
    _adopt_loose_variables(compiled.program, owner)
    return list(number), owner[compiled.anchors]


def _claims(model: BlockData, agents: Mapping[Any, Part | Iterable[Part]]) -> dict[int, str]:
    claims: dict[int, str] = {}
    for name, parts in agents.items():
        single = hasattr(parts, "ctype") or isinstance(parts, str)
        for given in [parts] if single else parts:
            part: ComponentBase = model.find_component(given) if isinstance(given, str) else given
            if not hasattr(part, "ctype") or part.model() is not model.model():
                raise CaseError(
                    f"agents[{name!r}] holds {given}, which is not a block or variable of this "
                    "model. Give the model's own blocks or variables."
                )
            for member in part.values() if part.is_indexed() else [part]:
                if claims.setdefault(id(member), str(name)) != str(name):
                    raise CaseError(
                        f"{member.name} is given to both {claims[id(member)]} and {name}. "
                        "Give it to one agent."
                    )
    return claims


def _agent_of(block: BlockData, claims: dict[int, str], by_name: bool) -> str | None:
    enclosing = []
    while block is not None:
        enclosing.append(block)
        block = block.parent_block()
    for candidate in enclosing:
        if id(candidate) in claims:
            return claims[id(candidate)]
    for candidate in enclosing:
        if isinstance(getattr(candidate, "agent", None), str):
            return str(candidate.agent)
    return str(enclosing[-2].name) if by_name and len(enclosing) > 1 else None


def _adopt_loose_variables(program: Program, owner: Array) -> None:
    """A variable outside any block goes to the agent it meets most in constraints and costs."""
    if (owner != NOBODY).all():
        return
    rows, columns = program.jacobian_entries
    i, j = program.hessian_entries
    ties = (joined([rows, program.row_count + i], int), joined([columns, j], int))
    shape = (program.row_count + program.size, program.size)
    by_tie = sparse.csr_array((np.ones(len(ties[0])), ties), shape=shape)
    by_variable = by_tie.T.tocsr()
    loose = np.flatnonzero(owner == NOBODY)
    while True:
        for column in loose:
            met = owner[by_tie[by_variable[[column]].indices].indices]
            if (met != NOBODY).any():
                owner[column] = Counter(met[met != NOBODY].tolist()).most_common(1)[0][0]
        if (owner[loose] == NOBODY).all():
            break
        loose = loose[owner[loose] == NOBODY]
    owner[loose] = 0


def given_links(
    model: BlockData, names: list[str], given: nx.Graph | None
) -> tuple[list[tuple[str, str]], bool]:
    """The links of the user's graph or else of the case, and whether more may be added.

    A node of the user's graph that owns nothing is appended to `names`, and relays.
    """
    if given is None:
        info = joint_info(model)
        return list(info.links if info else ()), info is None or set(names) != set(info.agents)
    if not isinstance(given, nx.Graph):
        raise CaseError("graph must be a NetworkX graph whose nodes are agents' names.")
    if given.is_directed():
        raise CaseError(
            f"graph is a directed graph ({type(given).__name__}), and every method needs its "
            "links to carry messages both ways. If they do, pass graph.to_undirected()."
        )
    nodes, agents = dict.fromkeys(map(str, given)), set(names)
    if missing := [name for name in names if name not in nodes]:
        raise CaseError(f"graph lacks the agents {listing(missing)}. Add a link for each.")
    names += [node for node in nodes if node not in agents]
    return [(str(one), str(other)) for one, other in given.edges()], False
