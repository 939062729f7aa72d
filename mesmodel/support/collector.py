"""Spare Python's garbage collector its walks over a large new model."""

from __future__ import annotations

import gc
import weakref

_MANY = 50_000  # new objects
_aged: weakref.WeakSet[object] = weakref.WeakSet()


def count_as_old(model: object) -> None:
    """Move all new objects to the oldest generation, which saves walking them in the younger two.

    The collector does not count them towards its next full pass. So this is done for one model at
    a time, or discarded ones could pile up.
    """
    if gc.get_count()[0] > _MANY and not _aged and not gc.get_freeze_count():
        _aged.add(model)
        gc.freeze()
        gc.unfreeze()
