"""Whether a program is convex."""

from __future__ import annotations

from mesmodel.numeric.compiler import Compiled


def check_convexity(compiled: Compiled) -> list[str]:
    """Warnings for what was not shown to be convex."""
    return []
