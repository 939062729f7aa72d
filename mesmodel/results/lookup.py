"""Values kept for a model's variables or constraints, found by object or by name."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from functools import cached_property
from typing import Any

import pandas as pd
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import Component, ComponentData
from pyomo.core.base.component_namer import index_repr

from mesmodel.components.algebra import members
from mesmodel.errors import CaseError
from mesmodel.support.arrays import Array

Places = dict[Any, int]  # a position for each index of one Pyomo component


class Lookup:
    """The positions of a model's variables, or of its constraints, in an array of numbers.

    Names are slow to make, so they are made only when first asked for. Members of the solved
    model are found by identity, so that a later namesake is never given an old number.
    """

    def __init__(
        self, kind: str, members: Sequence[ComponentData] = (), model: BlockData | None = None
    ) -> None:
        self.kind = kind  # "variable" or "constraint"
        self.members = members
        self.model = model

    @classmethod
    def from_names(cls, kind: str, families: dict[str, Places]) -> Lookup:
        lookup = cls(kind)
        lookup.families = families
        return lookup

    def __getstate__(self) -> dict[str, Any]:
        """Names alone, since a model's rules can seldom be pickled."""
        return {"kind": self.kind, "members": (), "model": None, "families": self.families}

    @cached_property
    def _by_identity(self) -> dict[int, int]:
        return {id(member): place for place, member in enumerate(self.members)}

    @cached_property
    def families(self) -> dict[str, Places]:
        """The positions under each component's name. What has since been deleted has no name."""
        parents = {id(parent := member.parent_component()): parent for member in self.members}
        return {
            parent.getname(True, relative_to=self.model): self._places(members(parent))
            for parent in parents.values()
            if parent is not None and self._has(parent)
        }

    def _places(self, by_index: Mapping[Any, Any]) -> Places:
        known = self._by_identity
        return {index: known[id(m)] for index, m in by_index.items() if id(m) in known}

    def _has(self, part: Component | ComponentData) -> bool:
        """Whether it is within the model, which may be a block such as a scenario's."""
        block = part.parent_block()
        while block is not None and block is not self.model:
            block = block.parent_block()
        return block is not None

    def family(self, name: str) -> Places:
        """The positions under the name of a top-level component, without making all names."""
        if self.model is not None and "families" not in vars(self):
            part = self.model.component(name)
            if part is None or not any(m.parent_component() is part for m in self.members):
                return {}
        return self.families.get(name, {})

    def read(self, wanted: Component | ComponentData | str, numbers: Array) -> Any:
        """A float for one member, and a Series for a whole indexed component."""
        found = self._named(wanted) if isinstance(wanted, str) else self._held(wanted)
        if isinstance(found, int):
            return float(numbers[found])
        return pd.Series(numbers[list(found.values())], pd.Index(list(found)), name=str(wanted))

    def _held(self, wanted: Component | ComponentData) -> int | Places:
        expected = "Var" if self.kind == "variable" else "Constraint"
        if getattr(getattr(wanted, "ctype", None), "__name__", None) != expected:
            raise CaseError(
                f"Expected a Pyomo {expected} or its name, not a {type(wanted).__name__}."
            )
        if id(wanted) in self._by_identity:
            return self._by_identity[id(wanted)]
        if not self._has(wanted):
            places = self.families.get(wanted.parent_component().name, {})
            if not wanted.is_indexed() and wanted.index() in places:
                return places[wanted.index()]
            return self._named(wanted.name)
        if wanted.is_indexed() and (places := self._places(wanted)):
            return places
        raise self._absent(wanted.name)

    def _named(self, name: str) -> int | Places:
        if name in self.families:
            return self.families[name].get(None, self.families[name])
        # An index may hold brackets of its own, and two may differ only in a quote or a space.
        starts = (name[:k] for k in reversed(range(len(name))) if name[k] == "[")
        family = next((start for start in starts if start in self.families), "")
        for spelt in (str, _plain):
            index = spelt(name.removeprefix(family))
            for key, place in self.families.get(family, {}).items():
                if spelt(index_repr(key)) == index:
                    return place
        near = [] if family in self.families else get_close_matches(name, self.families, 1)
        raise self._absent(name, f" The nearest name is {near[0]}." if near else "")

    def _absent(self, name: str, hint: str = "") -> CaseError:
        cause = "unused" if self.kind == "variable" else "deactivated"
        return CaseError(
            f"The {self.kind} {name} was not part of this solve: it was {cause}, or added "
            f"afterwards. Check the name, or solve again.{hint}"
        )


def _plain(index: str) -> str:
    return index.replace("'", "").replace('"', "").replace(", ", ",")
