"""Loops that Numba compiles, for problems large enough to repay the time that it takes to load.

Everything also runs without Numba, which has no wheels for some platforms and the newest Python.
"""

from __future__ import annotations

import os
import struct
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache, partial, wraps
from importlib import import_module
from importlib.util import find_spec
from typing import Any, TypeVar, cast

import numpy as np

from decomposers import machine_code
from decomposers.machine_code import compilations as compilations
from decomposers.machine_code import loads as loads

_Function = TypeVar("_Function", bound=Callable[..., Any])
_WORTH_FUSING = 60_000  # elements


@cache
def can_compile() -> bool:
    if os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0") or not find_spec("numba"):
        return False
    try:
        return any(map(os.path.isdir, machine_code.folders())) or bool(import_module("numba"))
    except (ImportError, OSError, RuntimeError):  # it also refuses a NumPy newer than itself
        return False


def compiled(function: Callable[..., None], *arguments: Any) -> Callable[[], None]:
    """A call in machine code, to be repeated as the arrays change in place.

    The arguments are contiguous arrays, numbers, and tuples of them. It may not allocate or raise.
    """
    words: list[Any] = []
    classes: dict[type, None] = {}

    def passed(value: Any) -> str:
        """Put the value in the table, and return the expression that reads it back."""
        if isinstance(value, np.ndarray):
            if not value.flags.c_contiguous:
                raise BufferError(f"{function.__name__} takes only contiguous arrays.")
            shape = passed(value.shape)
            words.append(struct.pack("Q", value.ctypes.data))
            return f"carray(pointers[{len(words) - 1}], {shape}, np.{value.dtype.type.__name__})"
        if isinstance(value, tuple):
            classes.update({type(value): None} if (named := type(value) is not tuple) else {})
            return f"{type(value).__name__ * named}({''.join([f'{passed(v)},' for v in value])})"
        is_real = isinstance(value, float | np.floating)
        words.append(struct.pack("d", value) if is_real else struct.pack("q", int(value)))
        return f"{'reals' if is_real else 'integers'}[{len(words) - 1}]"

    entry = machine_code.load(function, passed(arguments), tuple(classes))
    call: Any = partial(entry, *[b"".join(words)] * 3)
    call.arguments = arguments  # their memory must last as long
    return call


def inlined(function: _Function) -> _Function:
    """Let compiled functions call this one."""
    machine_code.callees[function] = function
    return function


def fused(function: _Function) -> _Function:
    """For a loop `for i in each(size)` whose first argument is an array of that size.

    NumPy runs it once, with i as all the places. A long one is compiled, and so passes over its
    arrays once instead of once for each operation. Both round alike.
    """

    @wraps(function)
    def run(*arguments: Any) -> None:
        if len(arguments[0]) >= _WORTH_FUSING and can_compile():
            with suppress(BufferError):
                return compiled(function, *arguments)()
        function(*arguments)

    return cast(_Function, run)


def each(size: int) -> Iterable[Any]:
    """The places in a `fused` loop."""
    return (slice(size),)


def choose(condition: Any, chosen: Any, other: Any) -> Any:
    """`np.where` in a `fused` loop."""
    return np.where(condition, chosen, other)


# What those two are in machine code.
machine_code.callees[each] = lambda size: range(size)
machine_code.callees[choose] = lambda condition, chosen, other: chosen if condition else other
