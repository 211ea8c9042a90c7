"""The trade-offs between CP components, computed when an error bar is first read.

What they are computed from needs no data, so a result keeps no copy of those. A copy or a pickle
is the plain record, and so a saved result knows nothing of this module.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..runtime.threads import single_thread
from .fit import Widening


class DeferredWidening(Widening):
    """A ``Widening`` whose arrays are found on first use."""

    _compute: Callable[[], Widening]

    def __init__(self, compute: Callable[[], Widening]) -> None:
        vars(self)["_compute"] = compute  # the record is frozen

    def __getattr__(self, name: str) -> Any:
        if name not in ("factors", "core"):
            raise AttributeError(name)
        with single_thread():
            vars(self).update(vars(self._compute()))
        return vars(self)[name]

    def __reduce__(self) -> tuple[Any, ...]:
        return Widening, (self.factors, self.core)

    def of(self, components: np.ndarray) -> Widening:
        return DeferredWidening(partial(Widening.of, self, components))
