"""What a distributed method is."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

from decomposers.agents import Agents, Links
from decomposers.local.solver import Answer
from mesmodel.errors import CaseError
from mesmodel.support.arrays import Array

if TYPE_CHECKING:
    from decomposers.decomposition.model import Decomposition

NAMED_METHODS: dict[str, type[Method]] = {}


@dataclass(frozen=True)
class Estimate:
    """Where the agents stand after an iteration.

    `point` is an array by variable, or the `Answer` of a local solve in which the agents' costs
    had weight one. An answer's multipliers save the stop a solve of its own.

    `residual` is a function that gives by arc how far the two ends disagree, over the typical
    sizes. With it, the stop skips most of the checks that could not pass.
    """

    point: Array | Answer
    price: Array  # by slot
    memory: Mapping[str, Array] = field(default_factory=dict)  # by arc, for `Agents.recall`
    is_exact: bool = False  # the stop is to check this `Answer` as it is, and clear no noise
    residual: Callable[[], Array] | None = None

    @property
    def x(self) -> Array:
        return self.point.x if isinstance(self.point, Answer) else self.point


class Method(ABC):
    """Subclass this, set `name` and write `iterate`. Dataclass fields are the method's options.

    A method does not decide when it has converged: the agents check its estimates themselves.
    """

    name: ClassVar[str] = ""  # by which `solve` finds it; by default the class's own
    needs_coordinator: ClassVar[bool] = False  # shown in reports; it then runs in one process
    needs_reliable_links: ClassVar[bool] = False  # refuses loss, delay and activity
    allows_sleep: ClassVar[bool] = False  # even so, it takes agents that are not always awake
    takes_nonconvex: ClassVar[bool] = False  # others refuse a model that is not convex
    patience: ClassVar[int] = 2000  # the fewest rounds without progress that count as a stall
    ends_together: ClassVar[bool] = False  # once lost, `iterate` itself returns for all at once
    advice: ClassVar[str] = ""  # its own reasons for a run that does not converge
    as_printed: ClassVar[type[Method] | None] = None  # what the option `printed` runs instead

    def __init_subclass__(cls, register: bool = True, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        cls.name = vars(cls).get("name") or cls.__name__
        if register:
            NAMED_METHODS[cls.name] = cls

    def choose(self, decomposition: Decomposition) -> tuple[Method, str]:
        """The method to run and the reason, for one that only picks among others."""
        return self, ""

    def arrange(self, decomposition: Decomposition) -> Decomposition:
        """The decomposition to run on, for a method that routes the rows in its own way."""
        return decomposition

    @property
    def rescales(self) -> bool:
        """Whether `iterate` may start again from its last estimate, if the scales prove wrong."""
        return False

    def check(self, decomposition: Decomposition) -> None:  # noqa: B027 (optional)
        """Raise `UnsupportedModelError` if the model is outside the method's assumptions."""

    @abstractmethod
    def iterate(self, agents: Agents, links: Links) -> Iterator[Estimate]:
        """Yield an estimate after every iteration, each with at least one exchange, for ever."""

    def require_between(self, option: str, lowest: float, highest: float = math.inf) -> None:
        """Refuse an option that is set, and is not a number strictly between the two."""
        value = getattr(self, option)
        if value is not None and not (isinstance(value, int | float) and lowest < value < highest):
            limit = f" and below {highest:g}" if highest < math.inf else ""
            raise CaseError(
                f"Option {option} of {self.name} is {value!r}. "
                f"Give a number above {lowest:g}{limit}."
            )

    def require_choice(self, option: str, choices: Sequence[str]) -> None:
        if (value := getattr(self, option)) not in choices:
            named = f"{', '.join(choices[:-1])} or {choices[-1]}"
            raise CaseError(f"Option {option} of {self.name} is {value!r}. Give {named}.")
