"""What a method may know and do: its own agents' data, and their links."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from decomposers.local.solver import Answer, LocalSolver, Projector
from decomposers.network.exchange import Network
from decomposers.network.sweeps import Sweeps
from decomposers.network.trees import Trees
from decomposers.partition.shard import Scales, Shard
from decomposers.scaling.sizes import find_sizes
from mesmodel.program.program import Program
from mesmodel.support.arrays import Array, summed


class OwnData(NamedTuple):
    """One agent's problem, in a form that it can send to a neighbour."""

    program: Program
    coupling: sparse.csr_array  # its slots × its variables
    rows: Array  # the coupling row of each of its slots
    variables: Array  # its places among the shard's variables
    slots: Array


class Agents:
    """The agents in this process, as arrays by variable, by slot and by arc.

    Together all agents minimise Σ cost(x) over their own constraints, with the `injection(x)`
    of each row's slots adding up to zero. A slot is one agent's view of one coupling row, and
    an arc is a slot's end of a link to a neighbour's slot of the same row.

    By slot there are `slot_agent`, `slot_row`, `degree` (its number of arcs), and the scales
    `typical_quantity` and `typical_price`. By arc there is `arc_slot`. `program` has the bounds,
    `cost(x)`, `gradient(x)` and `hessian(x)`.
    """

    def __init__(self, shard: Shard, scales: Scales) -> None:
        self._shard = shard
        self.scales = scales
        self.names = shard.names
        self.numbers = shard.agent_tree.ids  # how other agents address them
        self.program = shard.program
        self.is_convex, self.are_owners = shard.is_convex, shard.of_owners
        self.variable_agent = shard.variable_agent
        self.coupling, self.share = shard.coupling, shard.share
        self.slot_agent, self.slot_row = shard.slot_agent, shard.slot_row
        self.slot_kind, self.kind_count = shard.slot_kind, shard.kind_count
        self.slot_count = shard.slot_count  # how many agents track the slot's row
        self.arc_slot, self.arc_link = shard.arc_slot, shard.arc_link
        self.arc_leads = shard.arc_link % 2 == 0  # true at exactly one end of each link
        self.degree = np.bincount(shard.arc_slot, minlength=len(shard.share))
        self.typical_quantity, self.typical_price = scales.quantity, scales.price
        self.sizes = find_sizes(
            self.program, self.coupling, self.typical_quantity, self.typical_price, scales.money
        )
        self._transposed = shard.coupling.T.tocsr()

    def _rebounded(self, shard: Shard, _: Scales) -> Agents:
        """The same agents, sizes and local solver, for a shard with other bounds and start."""
        self._shard, self.program = shard, shard.program
        vars(self).pop("start", None)
        if (solver := vars(self).pop("_solver", None)) and not self.program.row_terms:
            solver.set_bounds(self.program.lower, self.program.upper, self.start)
            self._solver = solver
        return self

    @cached_property
    def start(self) -> Array:
        """A first x within the bounds: where an earlier run ended, or else near zero."""
        program = self.program
        return program.start_near(_known(self.given, np.zeros(program.size)))

    @property
    def given(self) -> Array:
        """The values that the user or an earlier run gave the variables, and NaN for the rest."""
        start = self._shard.start
        return np.full(self.program.size, np.nan) if start is None else start.x

    @property
    def start_price(self) -> Array:
        """A first price for each slot: where an earlier run ended, or else zero."""
        zeros = np.zeros(len(self.share))
        return zeros if self._shard.start is None else _known(self._shard.start.price, zeros)

    def recall(self, name: str, default: Array | float, *, scaled: bool = False) -> Array:
        """What an earlier run left by arc in its `Estimate.memory`, or else the default.

        What is `scaled`, such as a penalty, is forgotten where a row's scales were corrected.
        """
        fresh = np.array(np.broadcast_to(default, self.arc_slot.shape), float)
        start = self._shard.start
        if start is None or name not in start.memory:
            return fresh
        values = start.memory[name]
        if scaled and start.rescaled is not None:
            values = np.where(start.rescaled[self.arc_slot], np.nan, values)
        return _known(values, fresh)

    def injection(self, x: Array) -> Array:
        """Each slot's part of its row, less its share of the right-hand side."""
        return self.coupling @ x - self.share

    def revenue(self, price: Array) -> Array:
        """What one more unit of each variable earns at the slots' prices."""
        return self._transposed @ price

    def over_arcs(self, values: Array) -> Array:
        """Add up values by arc at each slot."""
        return summed(self.arc_slot, values, len(self.share))

    def respond(self, price: Array, penalty: Array | float, around: Array | float = 0.0) -> Answer:
        """argmin cost(x) − price·g + ½ Σ penalty·(g − around)², with g = injection(x)."""
        self._solver.set_penalties(penalty)
        return self._solver.minimise(-self.revenue(price + penalty * (around + self.share)))

    @cached_property
    def _solver(self) -> LocalSolver:
        return self.new_solver()

    def new_solver(self) -> LocalSolver:
        is_one_of_many = self._shard.is_one_of_many
        return LocalSolver(self.program, self.coupling, self.sizes, self.start, is_one_of_many)

    def new_projector(self) -> Projector:
        return Projector(self.program, self.coupling, self.sizes, self.start)

    def neighbours(self, agent: int) -> list[int]:
        """The numbers of the agents linked to the shard's `agent`-th."""
        topology = self._shard.topology
        return list(topology.target[topology.source == self.numbers[agent]].tolist())

    def own_data(self, agent: int) -> OwnData:
        variables = np.flatnonzero(self.variable_agent == agent)
        rows = np.flatnonzero(np.isin(self.sizes.row_piece, self.sizes.piece[variables]))
        slots = np.flatnonzero(self.slot_agent == agent)
        coupling = self.coupling[slots][:, variables]
        program = self.program.restricted(variables, rows)
        return OwnData(program, coupling, self.slot_row[slots], variables, slots)


class Links:
    """A method's only ways to other agents. Every call takes rounds, which are counted.

    - `exchange(*arrays, send=None)`: one round; the far ends' arrays by arc, and which are fresh
    - `exchange_objects(objects)`: one round; any objects, by (sender, receiver)
    - `agree(sums, maxima)`: totals and maxima over all agents, up a tree and down
    - `sweeps.round_trip(...)`: messages of any length, up that tree and down
    - `ask_coordinator(*arrays)`: two rounds; each row's totals by slot, from a coordinator
    """

    def __init__(self, network: Network, trees: Trees) -> None:
        self._network = network
        self.exchange = network.exchange
        self.exchange_objects = network.exchange_objects
        self.exchange_parcels = network.exchange_objects  # its released name
        self.ask_coordinator = network.ask_coordinator
        self.agree = trees.agree
        self.awake = network.awake
        self.are_reliable, self.seed = not network.faults, network.faults.seed
        self.topology = trees.shard.topology
        self.sweeps = Sweeps(trees.shard, network)

    @property
    def round(self) -> int:
        return self._network.round


def _known(values: Array, default: Array) -> Array:
    return np.where(np.isnan(values), default, values)
