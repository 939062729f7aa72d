"""The papers' experiments, rerun.

Each module here whose name has no leading underscore is a study. The first line of its docstring
is its title, `PAPER` is its paper's number, and `run(quick)` returns its `Findings`.
"""

from __future__ import annotations

import pkgutil
from collections.abc import Callable
from importlib import import_module
from typing import NamedTuple

from mesmodel.errors import CaseError
from mesmodel.wording import plain, suggestion
from validation.studies._findings import Claim, Findings

__all__ = ["Claim", "Findings", "Study", "find_studies"]


class Study(NamedTuple):
    name: str
    paper: str
    title: str
    run: Callable[[bool], Findings]  # True for a quick run: smaller, coarser, the same tables


def find_studies(name: str | None = None) -> list[Study]:
    """The study of this name, or those of the paper with this number, or else all."""
    modules = [found.name for found in pkgutil.iter_modules(__path__) if found.name[0] != "_"]
    if name is not None and plain(name) in modules:
        return [_study(plain(name))]
    studies = sorted(map(_study, modules), key=lambda study: (study.paper, study.name))
    if name is None or name == "all":
        return studies
    chosen = [study for study in studies if study.paper == name.zfill(3)]
    if not chosen:
        known = [study.name for study in studies] + sorted({study.paper for study in studies})
        raise CaseError(f"There is no study {name!r}. {suggestion(name, known)}")
    return chosen


def _study(module_name: str) -> Study:
    module = import_module(f"{__name__}.{module_name}")
    title = (module.__doc__ or "").partition("\n")[0]
    return Study(module_name.replace("_", "-"), module.PAPER, title, module.run)
