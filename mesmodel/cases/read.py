"""Reading a case."""

from __future__ import annotations

import csv
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from mesmodel import components as c
from mesmodel.cases.matpower import read_matpower
from mesmodel.components.fields import columns_of
from mesmodel.system import System

KINDS = (
    c.Generator,
    c.Renewable,
    c.CHP,
    c.ChpRegion,
    c.Storage,
    c.Load,
    c.LoadRatio,
    c.Grid,
    c.Converter,
    c.Hub,
    c.Line,
    c.Link,
)


def _value(cell: str) -> Any:
    try:
        return float(cell)
    except ValueError:
        return cell


def _rows(path: Path) -> list[dict[str, str]]:
    return list(csv.DictReader(path.read_text().splitlines())) if path.exists() else []


def read_case(case: str | PathLike[str]) -> System:
    """Read a folder of CSV tables, or a shipped example by its name."""
    if str(case).endswith(".m"):
        return read_matpower(Path(case).read_text(), Path(case).name)
    folder = Path(case) if Path(case).is_dir() else Path(__file__).parents[1] / "examples" / case
    records = []
    for kind in KINDS:
        numeric = {k.name for k in columns_of(kind).values() if k.kind in ("number", "flag")}
        for row in _rows(folder / f"{kind.table}.csv"):
            records.append(
                kind(**{k: _value(v) if k in numeric else v for k, v in row.items() if v})
            )
    settings = {row["key"]: _value(row["value"]) for row in _rows(folder / "settings.csv")}
    settings.pop("format_version", None)
    path = folder / "profiles.csv"
    profiles = pd.read_csv(path, index_col=0) if path.exists() else None
    system = System(records, profiles=profiles, **settings)
    system.check()
    return system
