"""A quick start for a process of the project's own: the command, or a worker."""

from __future__ import annotations

import gc

from pyomo.common import dependencies


def quicken_imports() -> None:
    # Pyomo answers any import of SciPy by importing scipy.stats, which nothing here uses. With that
    # hook gone, it does so only when it first uses SciPy itself.
    finder = getattr(dependencies, "DeferredImportCallbackFinder", None)
    getattr(finder, "_callbacks", {}).pop("scipy", None)
    gc.set_threshold(1_000_000)  # imports make many objects, and no garbage
