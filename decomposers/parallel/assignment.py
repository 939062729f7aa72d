"""Give each rank a like share of the work, along bodies, so that few links cross."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from decomposers.partition.cuts import cut, merged
from decomposers.partition.routes import ROOT, Topology
from decomposers.partition.split import Split
from mesmodel.support.arrays import Array

_HEAVIEST_BODY = 1.25  # times a rank's share: a larger body is split by agents
_CHAIN_WEIGHT = 1e-3  # beside a link's
_ARC_WORK = 0.25  # beside one variable or local constraint


def split_agents(split: Split, ranks: int) -> Array:
    bodies = [split.labels.bodies.get(name, agent) for agent, name in enumerate(split.names)]
    return assign_ranks(split.topology, bodies, _work(split), ranks)


def assign_ranks(topology: Topology, bodies: Sequence[str | int], work: Array, ranks: int) -> Array:
    """The rank of each agent. No rank is empty, and rank 0 has the root of the stop's tree."""
    group = _groups(bodies, work, ranks)
    ends, shape = (topology.source, topology.target), (len(work), len(work))
    links = merged(sparse.csr_array((np.ones(len(ends[0])), ends), shape=shape), group)
    # A rank's agents need not be connected. With a faint chain through all, even a star divides.
    chain = sparse.diags_array([_CHAIN_WEIGHT] * 2, offsets=[-1, 1], shape=links.shape)
    rank = cut(sparse.csr_array(links + chain), np.bincount(group, work), ranks)[group]
    return (rank - rank[topology.parent == ROOT]) % ranks


def _work(split: Split) -> Array:
    lifted, routes, count = split.lifted, split.routes, len(split.names)
    owners = np.append(lifted.owner, lifted.row_owner[lifted.row_owner >= 0])
    arcs = np.bincount(routes.slot_agent[routes.arc_slot], minlength=count)
    return 1 + np.bincount(owners, minlength=count) + _ARC_WORK * arcs


def _groups(bodies: Sequence[str | int], work: Array, ranks: int) -> Array:
    """Number the sets of agents that stay together: bodies, or else single agents."""
    number: dict[str | int, int] = {}
    body = np.array([number.setdefault(key, len(number)) for key in bodies])
    alone = np.arange(len(body))
    heavy = np.bincount(body, work)[body] > _HEAVIEST_BODY * work.sum() / ranks
    _, group = np.unique(np.where(heavy, len(body) + alone, body), return_inverse=True)
    return group if group.max() + 1 >= ranks else alone
