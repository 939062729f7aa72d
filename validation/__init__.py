"""Check distributed answers against Ipopt's, and show them."""

from typing import TYPE_CHECKING

from mesmodel._lazy import lazy_names

if TYPE_CHECKING:
    from validation import plots
    from validation.benchmarks import benchmark
    from validation.stretches import validate_events
    from validation.verdict import Judge, Report, Verdict, judge, validate

__all__ = [
    "Judge",
    "Report",
    "Verdict",
    "benchmark",
    "judge",
    "plots",
    "validate",
    "validate_events",
]

__getattr__, __dir__ = lazy_names(
    __name__,
    {
        "benchmarks": "benchmark",
        "stretches": "validate_events",
        "verdict": "Judge Report Verdict judge validate",
        "": "plots",
    },
)
