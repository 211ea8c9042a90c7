"""The trade-offs between CP components, computed when an error bar is first read.

The computation does not read the data, so a result need not keep them. Copying or pickling gives a
plain ``Widening``, so a saved result never refers to this module.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..runtime.threads import single_thread
from .fit import Widening


class DeferredWidening(Widening):
    """A deferred widening is a ``Widening`` whose arrays are computed on first use.

    Attributes
    ----------
    _compute : callable
        Returns the plain ``Widening``, whose ``factors`` and ``core`` are then kept.
    """

    _compute: Callable[[], Widening]

    def __init__(self, compute: Callable[[], Widening]) -> None:
        vars(self)["_compute"] = compute  # the record is frozen

    def __getattr__(self, name: str) -> Any:
        # Python calls this only for a missing attribute, so the arrays are computed once.
        if name not in ("factors", "core"):
            raise AttributeError(name)
        with single_thread():
            vars(self).update(vars(self._compute()))
        return vars(self)[name]

    def __reduce__(self) -> tuple[Any, ...]:
        return Widening, (self.factors, self.core)

    def of(self, components: np.ndarray) -> Widening:
        return DeferredWidening(partial(Widening.of, self, components))
