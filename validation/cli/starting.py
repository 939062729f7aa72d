"""A quick start for the command's own process. A program that calls `main` is left as it is."""

from __future__ import annotations

import gc

from mesmodel.support.imports import quicken_imports
from validation.cli.entry import main


def command() -> int:
    quicken_imports()
    status = main()
    gc.freeze()  # so that the exit does not walk them
    return status
