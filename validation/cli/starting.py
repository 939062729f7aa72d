"""A quick start for the command's own process. A program that calls `main` is left as it is."""

from __future__ import annotations

import gc

from pyomo.common import dependencies

from validation.cli.entry import main


def command() -> int:
    # Pyomo answers any import of SciPy by importing scipy.stats, which no command uses. With that
    # hook gone, it does so only when it first uses SciPy itself.
    finder = getattr(dependencies, "DeferredImportCallbackFinder", None)
    getattr(finder, "_callbacks", {}).pop("scipy", None)
    gc.set_threshold(1_000_000)  # imports make many objects, and no garbage
    status = main()
    gc.freeze()  # so that the exit does not walk them
    return status
