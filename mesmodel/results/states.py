"""The voltages, angles, pressures and temperatures that a built model holds."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from mesmodel.building.physics.exactness import recovered_angles
from mesmodel.building.physics.layout import Wiring, ends_of_lines
from mesmodel.building.physics.routers import state
from mesmodel.reading.evaluation import number
from mesmodel.support.wording import listing


def reversed_temperatures(tables: dict[str, pd.DataFrame]) -> list[str]:
    """A warning for nodes whose return is hotter than their supply."""
    if tables["return_temperatures"].empty:
        return []
    is_hotter = (tables["return_temperatures"] - tables["supply_temperatures"] > 0.01).any()
    nodes = [node for node, _ in is_hotter.index[is_hotter]]
    remedy = "Check that supply runs from `from` to `to`, and give return_max."
    return [f"The return is hotter than the supply at {listing(nodes)}. {remedy}"] if nodes else []


def read_states(model: pyo.ConcreteModel, layout: Wiring | None) -> dict[str, dict[Any, Any]]:
    """By table, each column's values."""
    found: dict[str, dict[Any, Any]] = defaultdict(dict)
    if layout is None:
        return found

    def values(name: str, place: tuple[str, str]) -> np.ndarray:
        return np.array([number(each) for each in state(model, name, *place)])

    is_relaxed = layout.settings.power_flow == "soc"
    angles = recovered_angles(model, layout) if is_relaxed and layout.ac else {}
    for place in ends_of_lines(layout.ac):
        voltage = found["voltages"][place[0]] = values("voltage", place)
        angle = angles.get(place[0], np.nan * voltage) if is_relaxed else values("angle", place)
        found["angles"][place[0]] = np.degrees(angle)
    for place in ends_of_lines(layout.gas):
        found["pressures"][place] = values("pressure", place)
    for place in ends_of_lines(layout.heat):
        for side in ("supply", "return"):
            found[f"{side}_temperatures"][place] = values(f"{side}_temperature", place)
    return found
