"""PyPSA's lines and transformers, and the carriers that they tie together."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from mesmodel.cases.pypsa_networks.assets import Asset, Assets
from mesmodel.cases.pypsa_networks.units import Draft
from mesmodel.components import Line
from mesmodel.support.graphs import connected_parts
from mesmodel.support.wording import plain


def _ends(branch: Asset) -> tuple[str, str]:
    return branch.text("bus0"), branch.text("bus1")


def bus_carriers(buses: Assets, branches: Sequence[Asset]) -> dict[str, str]:
    """Buses that lines join share the carrier of the first, as PyPSA's sub-networks do."""
    given = {bus.name: bus.text("carrier") for bus in buses}
    order = {name: k for k, name in enumerate(given)}
    for island in connected_parts((), map(_ends, branches)):
        given |= dict.fromkeys(island, given[min(island, key=order.__getitem__)])
    return given


def one_spelling(carriers: Mapping[str, str]) -> dict[str, str]:
    usual: dict[str, str] = {}
    return {bus: usual.setdefault(plain(c), c or "energy") for bus, c in carriers.items()}


def lines(
    branches: Sequence[Asset], given: Mapping[str, str], carriers: Mapping[str, str]
) -> Iterator[tuple[Asset, Draft]]:
    """Flows follow the reactances where the carrier is AC, and otherwise the resistances."""
    import networkx as nx  # slow to load, and most cases never need it

    graph = nx.MultiGraph(list(map(_ends, branches)))
    bridges = set(map(frozenset, nx.bridges(graph))) if branches else set()
    graph.remove_edges_from(map(tuple, bridges))
    mesh = {bus: k for k, buses in enumerate(nx.connected_components(graph)) for bus in buses}
    columns = ["x" if given[branch.text("bus0")] == "AC" else "r" for branch in branches]
    impedances = [b.optional(f"{c}_pu_eff") for b, c in zip(branches, columns, strict=True)]
    in_loop = [frozenset(_ends(branch)) not in bridges for branch in branches]
    rows = list(zip(branches, columns, impedances, in_loop, strict=True))
    with_law = {mesh[b.text("bus0")] for b, _, impedance, looped in rows if looped and impedance}
    for branch, column, impedance, looped in rows:
        start, end = _ends(branch)
        shift = branch["phase_shift"] if branch.assets.kind == "Transformer" and looped else 0.0
        if not np.isfinite(impedance):
            if looped:
                found = "its per-unit value is not finite"
                branch.refuse(column, f"{found}. Give it, and s_nom or the buses' v_nom.")
            impedance = 0.0
        elif not impedance and looped and (mesh[start] in with_law or np.any(shift)):
            branch.refuse(column, "it is 0 in a loop, which is not carried over. Give a small one.")
        fields = {"carrier": carriers[start], "from_": start, "to": end, "shift": shift}
        fields |= {"reactance": impedance, "max": branch.limit(branch["s_max_pu"])}
        yield branch, (Line, fields | branch.size())
