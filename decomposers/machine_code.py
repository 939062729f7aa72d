"""Machine code that Numba makes once, and that later processes load without Numba.

Numba's own cache needs its whole compiler imported, which takes ten times as long as this.
"""

from __future__ import annotations

import ctypes
import hashlib
import inspect
import os
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from mesmodel.errors import CaseError
from mesmodel.support.atomic import atomic_file

Function = Callable[..., Any]
_OPTIONS = {"error_model": "numpy", "_nrt": False}  # counting references costs more than the loops
_ENTRY = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)  # it frees the GIL, for the heartbeat
callees: dict[Function, Function] = {}  # what compiled code may call, and what it runs for that
compilations: list[float] = []  # when this process finished each, by `time.perf_counter`
loads: list[float] = []  # the seconds that it spent on getting each kernel


@cache
def folders() -> list[Path]:
    """Where code for this processor and these libraries is kept, by preference."""
    llvmlite, llvm = import_module("llvmlite"), import_module("llvmlite.binding")
    host = llvm.get_process_triple(), *_processor().values(), llvmlite.__version__, np.__version__
    given, own = os.environ.get("NUMBA_CACHE_DIR"), f"{Path(__file__).parent}/__pycache__"
    users = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    name = f"mesmodel-{_digest(repr(host).encode()).hex()[:16]}"
    return [Path(root, name) for root in ([given] if given else [own, users])]


@cache
def load(function: Function, arguments: str, classes: tuple[type, ...]) -> Function:
    """The function, called with these `arguments`: an expression in three tables and `classes`."""
    started, llvm = time.perf_counter(), import_module("llvmlite.binding")
    meaning = _meaning(function), arguments, list(map(_meaning, classes)), _OPTIONS
    key = _digest(repr(meaning).encode()).hex()[:32]
    llvm.initialize_native_target(), llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        **_processor(), opt=3, jit=True
    )
    if not (code := _read(key)):
        module = _compile(function, arguments, classes)
        passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(2))
        passes.getModulePassManager().run(module, passes)  # which drops the handling of errors
        code = machine.emit_object(module)
        # Code that may raise or allocate calls Numba, which a later process would lack.
        if all(f.name.startswith("llvm.") for f in module.functions if f.is_declaration):
            _write(key, code)
        compilations.append(time.perf_counter())
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    entry: Any = _ENTRY(engine.get_function_address("entry"))
    entry.engine = engine  # which owns the code
    loads.append(time.perf_counter() - started)
    return entry


def _compile(function: Function, arguments: str, classes: tuple[type, ...]) -> Any:
    """An LLVM module, whose `entry` reads the tables and calls the function."""
    numba = import_module("numba")
    for called, run in callees.items():
        _register(called, run)
    names = {"function": numba.njit(**_OPTIONS)(function), "carray": numba.carray, "np": np}
    names |= {each.__name__: each for each in classes}
    tables = map(numba.types.CPointer, (numba.types.voidptr, numba.int64, numba.float64))
    call = eval(f"lambda pointers, integers, reals: function(*{arguments})", names)
    kernel = numba.cfunc(numba.void(*tables))(call)
    module = import_module("llvmlite.binding").parse_assembly(kernel.inspect_llvm())
    for part in module.functions:
        if part.name == kernel.native_name:
            part.name = "entry"
        elif not part.is_declaration:
            part.linkage = "internal"
    return module


def _read(key: str) -> bytes:
    for folder in folders():
        with suppress(OSError):
            kept = (folder / key).read_bytes()
            if kept[:32] == _digest(kept[32:]):  # or else the file is damaged
                return kept[32:]
    return b""


def _write(key: str, code: bytes) -> None:
    for folder in folders():
        with suppress(CaseError, OSError), atomic_file(folder / key, overwrite=True) as scratch:
            scratch.write_bytes(_digest(code) + code)
            return


def _processor() -> dict[str, str]:
    llvm = import_module("llvmlite.binding")
    return {"cpu": llvm.get_host_cpu_name(), "features": llvm.get_host_cpu_features().flatten()}


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


@cache
def _register(called: Function, run: Function) -> None:
    overload, options = import_module("numba.extending").overload, _OPTIONS | {"forceinline": True}
    overload(called, jit_options=options, strict=False)(lambda *types: run)


def _meaning(value: Any) -> Any:
    """All that its machine code depends on: its bytecode, and that of what it names."""
    if not inspect.isfunction(value):
        return value if isinstance(value, int | float) else getattr(value, "_fields", None)
    code, known = (run := callees.get(value, value)).__code__, run.__globals__
    return code.co_code, code.co_consts, [(n, _meaning(known.get(n))) for n in code.co_names]
