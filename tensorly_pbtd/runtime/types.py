"""The types of the arrays and seeds that the public functions take and give."""

from __future__ import annotations

from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike


class Shaped(Protocol):
    """An array of any library, in memory or not."""

    @property
    def shape(self) -> Any: ...


TensorLike: TypeAlias = Shaped | ArrayLike
#: An array of TensorLy's active backend, which is only known at run time.
Array: TypeAlias = Any
Seed: TypeAlias = int | np.integer | np.random.Generator | np.random.RandomState | None
