"""Rewrite a program so that agents meet in linear equalities alone.

    a term on several agents' variables   one agent gets copies, tied to the originals by rows
    Σ h_i(x_i) ≤ b, over n agents         h_i(x_i) − s_i ≤ b/n at each agent, and Σ s_i = 0
    Σ a_i·x_i ≤ b                         a slack s_i ≤ b/n at each, and Σ (a_i·x_i − s_i) = 0

The original variables and rows keep their places, and each row keeps its price.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from mesmodel.program.program import Program
from mesmodel.program.terms import TermGroup
from mesmodel.support.arrays import Array, joined
from mesmodel.support.graphs import components

COUPLING = -1  # the "owner" of a row with several agents in it
VACANT = -2  # and of a row with no variable or no bound
# A penalty on an agent's part of a row is dense in its variables, so a long sum gets its own.
_WIDEST_SHARE = 48
_STIFF = 1e4

Label = tuple[str, int, int]  # what was added, for which original column or row, at which agent


@dataclass(frozen=True)
class Lifted:
    program: Program
    owner: Array  # of each variable
    row_owner: Array
    added_variables: list[Label]
    added_rows: list[Label]
    handed_over: Array  # the copies that took their originals' linear and quadratic costs
    fixed_terms: Array  # by row: the summed size of the terms of variables that the user has fixed
    warnings: tuple[str, ...] = ()  # of presolve

    def extended(self, x: Array) -> Array:
        """Values of the original variables, with their copies'. The rest are NaN."""
        copied = [
            x[source] if what == "copy" else np.nan for what, source, _ in self.added_variables
        ]
        return np.append(x, copied)

    def padded(self, label: Array | int) -> Array:
        """A label of the original variables, with zeros for the added ones."""
        added = len(self.added_variables)
        return np.pad(np.broadcast_to(label, len(self.owner) - added), (0, added))

    def answer(self, x: Array) -> Array:
        """The original variables. One with a far stiffer copy takes that copy's value.

        The two agree within tolerance, yet under a stiff penalty even that changes marginal costs.
        """
        first = len(x) - len(self.added_variables)
        values, curvature = x[:first].copy(), self.program.constant_hessian.diagonal()
        copies = [
            (curvature[copy], copy, source)
            for copy, (what, source, _) in enumerate(self.added_variables, first)
            if what == "copy" and curvature[copy] > _STIFF * curvature[source]
        ]
        with np.errstate(all="ignore"):
            slope = np.abs(self.program.gradient(x)) if copies else x
        for stiffness, copy, source in sorted(copies):
            error = abs(x[copy] - x[source])
            if slope[source] < _STIFF * stiffness * error and error <= abs(x[source]) / _STIFF:
                values[source] = x[copy]
        return values


def lift(program: Program, owner: Array, square_offsets: Array | float) -> Lifted:
    work = _Lifting(program, owner)
    cost_terms = tuple(work.hosted(group) for group in program.cost_terms)
    squares = work.hosted_squares(np.broadcast_to(square_offsets, program.squares.shape[0]))
    quadratic = work.hosted_quadratic()
    handed_over = np.unique(quadratic[1][0][quadratic[1][0] >= program.size])
    work.host_row_terms()
    work.tie_copies()
    work.gather_shares()
    work.add_slacks()
    size, row_count = len(work.owner), len(work.row_lower)
    lifted = replace(
        program,
        lower=work.lower,
        upper=work.upper,
        linear=work.linear,
        quadratic=sparse.csr_array(quadratic, shape=(size, size)),
        squares=sparse.csr_array(squares, shape=(program.squares.shape[0], size)),
        cost_terms=cost_terms,
        matrix=sparse.csr_array((work.values, (work.rows, work.columns)), shape=(row_count, size)),
        row_terms=tuple(work.row_terms),
        row_lower=work.row_lower,
        row_upper=work.row_upper,
        states=work.states(),
    )
    added = work.added_variables, work.added_rows
    return Lifted(lifted, work.owner, work.row_owners(), *added, handed_over, np.zeros(row_count))


def _group_owners(group: Array, owners: Array, count: int) -> Array:
    """The one owner of each group's members, or COUPLING, or VACANT."""
    lowest, highest = np.full(count, np.iinfo(int).max), np.full(count, VACANT)
    np.minimum.at(lowest, group, owners)
    np.maximum.at(highest, group, owners)
    return np.where(lowest < highest, COUPLING, highest)


class _Lifting:
    """A program's variables and linear entries, while they are being added to."""

    def __init__(self, program: Program, owner: Array) -> None:
        self.original = program
        self.owner, self.lower, self.upper = owner, program.lower, program.upper
        self.row_lower, self.row_upper = program.row_lower.copy(), program.row_upper.copy()
        entries = program.matrix.tocoo()
        self.rows, self.columns = entries.row.astype(int), entries.col.astype(int)
        self.values, self.linear = entries.data, program.linear.copy()
        self.row_terms = list(program.row_terms)
        self.added_variables: list[Label] = []
        self.added_rows: list[Label] = []
        self._copies: dict[tuple[int, int], int] = {}
        self._agent_count = int(owner.max()) + 1
        # The nonlinear shares, whose own rows serve as their slacks.
        self._elastic = self._elastic_rows = np.empty(0, int)

    def _add_variables(self, what: str, sources: Array, agents: Array, *bounds: Array) -> Array:
        new = len(self.owner) + np.arange(len(agents))
        self.owner = np.append(self.owner, agents)
        self.linear = np.pad(self.linear, (0, len(agents)))
        self.lower = np.append(self.lower, bounds[0])
        self.upper = np.append(self.upper, bounds[1])
        self.added_variables += _labels(what, sources, agents)
        return new

    def _add_rows(self, what: str, sources: Array, agents: Array, *bounds: Array) -> Array:
        new = len(self.row_lower) + np.arange(len(agents))
        self.row_lower = np.append(self.row_lower, bounds[0])
        self.row_upper = np.append(self.row_upper, bounds[1])
        self.added_rows += _labels(what, sources, agents)
        return new

    def _add_entries(self, rows: Array, columns: Array, values: Array | float) -> None:
        self.rows = np.append(self.rows, rows)
        self.columns = np.append(self.columns, columns)
        self.values = np.append(self.values, np.broadcast_to(values, rows.shape))

    def _at_host(self, columns: Array, hosts: Array) -> Array:
        """Each column itself where its host owns it, and otherwise the host's copy."""
        hosts = np.broadcast_to(hosts, columns.shape)
        foreign = self.owner[columns] != hosts
        pairs = list(zip(columns[foreign].tolist(), hosts[foreign].tolist(), strict=True))
        if fresh := [pair for pair in dict.fromkeys(pairs) if pair not in self._copies]:
            sources, agents = np.array(fresh).T
            bounds = self.lower[sources], self.upper[sources]
            new = self._add_variables("copy", sources, agents, *bounds)
            self._copies.update(zip(fresh, new.tolist(), strict=True))
        moved = columns.astype(int)
        moved[foreign] = [self._copies[pair] for pair in pairs]
        return moved

    def hosted(self, group: TermGroup) -> TermGroup:
        hosts = self.owner[group.columns[:, :1]]
        return replace(group, columns=self._at_host(group.columns, hosts))

    def hosted_squares(self, offsets: Array) -> tuple[Array, tuple[Array, Array]]:
        squares = self.original.squares
        entries = squares.tocoo()
        hosts = self.owner[squares.indices[squares.indptr[entries.row]]]
        columns = self._at_host(entries.col, hosts)
        self._move_slopes(entries.col, columns, offsets[entries.row] * entries.data)
        return entries.data, (entries.row, columns)

    def hosted_quadratic(self) -> tuple[Array, tuple[Array, Array]]:
        """A product is convex only with the squares beside it, so connected blocks move whole."""
        entries = self.original.quadratic.tocoo()
        block = components(entries.row, entries.col, self.original.size)
        _, first = np.unique(block, return_index=True)
        hosts = self.owner[first[block[entries.row]]]
        rows, columns = self._at_host(entries.row, hosts), self._at_host(entries.col, hosts)
        originals, places = np.unique(entries.row, return_index=True)
        self._move_slopes(originals, rows[places], self.linear[originals])
        return entries.data, (rows, columns)

    def _move_slopes(self, originals: Array, hosted: Array, slopes: Array) -> None:
        """A square takes its linear part along, or a stiff one would put a huge price on a tie."""
        moved = originals != hosted
        np.subtract.at(self.linear, originals[moved], slopes[moved])
        np.add.at(self.linear, hosted[moved], slopes[moved])

    def host_row_terms(self) -> None:
        """Within a row, terms that share a variable go to one agent."""
        if not self.row_terms:
            return
        size = len(self.owner)
        keys = [group.rows[:, None] * size + group.columns for group in self.row_terms]
        nodes = np.unique(joined(keys, int))
        places = [np.searchsorted(nodes, key) for key in keys]
        heads = joined((np.repeat(place[:, 0], place.shape[1]) for place in places), int)
        block = components(heads, joined(places, int), len(nodes))
        _, first = np.unique(block, return_index=True)
        hosts = self.owner[nodes[first] % size]
        # Where the rest of the row is one of those agents', that one can hold all of it.
        rest = ~np.isin(self.rows * size + self.columns, nodes)
        holder = _group_owners(self.rows[rest], self.owner[self.columns[rest]], len(self.row_lower))
        takes_part = self.owner[nodes % size] == holder[nodes // size]
        hosts[block[takes_part]] = holder[nodes[takes_part] // size]
        moved = self._at_host(nodes % size, hosts[block])
        self.row_terms = [
            replace(group, columns=moved[place])
            for group, place in zip(self.row_terms, places, strict=True)
        ]
        linear_keys = self.rows * size + self.columns
        follows = np.isin(linear_keys, nodes)
        self.columns[follows] = moved[np.searchsorted(nodes, linear_keys[follows])]

    def tie_copies(self) -> None:
        sources, agents = np.array(list(self._copies), int).reshape(-1, 2).T
        zeros = np.zeros(len(agents))
        rows = self._add_rows("tie", sources, agents, zeros, zeros)
        self._add_entries(rows, sources, 1.0)
        self._add_entries(rows, np.array(list(self._copies.values()), int), -1.0)

    def states(self) -> Array:
        """Those of the original, their copies, and the shares and slacks of rows of states."""
        original, first = self.original, self.original.size
        if not len(original.states):
            return original.states
        rows, columns = original.jacobian_entries
        has_state = np.bincount(rows, original.is_state[columns], original.row_count) > 0
        added = [
            first + k
            for k, (what, source, _) in enumerate(self.added_variables)
            if (original.is_state if what == "copy" else has_state)[source]
        ]
        return np.append(original.states, added).astype(int)

    def row_owners(self) -> Array:
        rows = joined([self.rows, *(group.rows for group in self.row_terms)], int)
        columns = joined([self.columns, *(group.columns[:, 0] for group in self.row_terms)], int)
        owners = _group_owners(rows, self.owner[columns], len(self.row_lower))
        return np.where(np.isinf(self.row_lower) & np.isinf(self.row_upper), VACANT, owners)

    def _share_keys(self, rows: Array, columns: Array) -> Array:
        return rows * self._agent_count + self.owner[columns]

    def gather_shares(self) -> None:
        """Give an agent's nonlinear or long part of a coupling row a variable of its own."""
        coupling = self.row_owners() == COUPLING
        keys = self._share_keys(self.rows, self.columns)
        term_keys = [self._share_keys(g.rows, g.columns[:, 0]) for g in self.row_terms]
        nonlinear = np.unique(joined(term_keys, int))
        self._elastic = nonlinear[coupling[nonlinear // self._agent_count]]
        shares, widths = np.unique(keys[coupling[self.rows]], return_counts=True)
        chosen = np.union1d(self._elastic, shares[widths > _WIDEST_SHARE])
        if not len(chosen):
            return
        rows, agents = np.divmod(chosen, self._agent_count)
        free, zeros = np.full(len(chosen), np.inf), np.zeros(len(chosen))
        totals = self._add_variables("share", rows, agents, -free, free)
        own_rows = self._add_rows("share", rows, agents, zeros, zeros)
        self._elastic_rows = own_rows[np.isin(chosen, self._elastic)]

        def rehomed(old_rows: Array, old_keys: Array) -> Array:
            place = np.minimum(np.searchsorted(chosen, old_keys), len(chosen) - 1)
            return np.where(chosen[place] == old_keys, own_rows[place], old_rows)

        self.rows = rehomed(self.rows, keys)
        self.row_terms = [
            replace(group, rows=rehomed(group.rows, key))
            for group, key in zip(self.row_terms, term_keys, strict=True)
        ]
        self._add_entries(own_rows, totals, -1.0)
        self._add_entries(rows, totals, 1.0)

    def add_slacks(self) -> None:
        """Give each agent an even part of an inequality's bounds, to see for itself if it binds.

        They become bounds and not a right-hand side, so no value ever has the size of a loose one.
        """
        loose = (self.row_owners() == COUPLING) & (self.row_lower < self.row_upper)
        shares = np.unique(self._share_keys(self.rows, self.columns)[loose[self.rows]])
        rows, agents = np.divmod(shares, self._agent_count)
        members = np.bincount(rows, minlength=len(loose))[rows]
        lower, upper = self.row_lower[rows] / members, self.row_upper[rows] / members
        elastic = np.isin(shares, self._elastic)
        own_rows = self._elastic_rows[np.searchsorted(self._elastic, shares[elastic])]
        self.row_lower[own_rows], self.row_upper[own_rows] = lower[elastic], upper[elastic]
        rows, agents, lower, upper = (each[~elastic] for each in (rows, agents, lower, upper))
        self._add_entries(rows, self._add_variables("slack", rows, agents, lower, upper), -1.0)
        self.row_lower[loose] = self.row_upper[loose] = 0.0


def _labels(what: str, sources: Array, agents: Array) -> list[Label]:
    return [(what, *pair) for pair in zip(sources.tolist(), agents.tolist(), strict=True)]
