"""Changes to a system while its agents are running."""

from decomposers.events.event import Event
from decomposers.events.file import read_events
from decomposers.events.result import EventRun, Stretch
from decomposers.events.running import run_events

__all__ = ["Event", "EventRun", "Stretch", "read_events", "run_events"]
