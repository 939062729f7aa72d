"""One BLAS thread while any run goes on: the agents' problems are too small to gain from more."""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache

from threadpoolctl import ThreadpoolController

_lock, _limit = threading.Lock(), ExitStack()
_runs: set[object] = set()


@lru_cache(1)
def _libraries(module_count: int) -> ThreadpoolController:
    """Finding them takes longer than a few rounds, and an import is what brings another."""
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit holds for the whole process, so the first run sets it and the last lifts it."""
    run = object()
    try:
        with _lock:
            if not _runs:
                _limit.enter_context(_libraries(len(sys.modules)).limit(limits=1))
            _runs.add(run)
        yield
    finally:
        with _lock:
            _runs.discard(run)
            if not _runs:
                _limit.close()
