"""The class forms of the fitting functions, after TensorLy's ``CP`` and ``Tucker``."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, ClassVar, Generic, Literal, Self, TypeVar, Unpack

from ..models.blocks.result import BTDResult, CPResult
from ..runtime.types import Array, TensorLike
from .functions import pbtd, pcp, ptucker
from .options import BlockRanks, BlockTermKeywords

ResultType = TypeVar("ResultType", BTDResult, CPResult)


class _Keywords(BlockTermKeywords, total=False):
    return_errors: bool


class _Estimator(Generic[ResultType]):
    decomposition_: ResultType
    _function: ClassVar[Callable[..., Any]]

    def __init__(
        self, rank: BlockRanks | Literal["auto", "stable"] = "auto", **options: Unpack[_Keywords]
    ) -> None:
        self.set_params(**{**self._defaults(), "rank": rank, **options})

    @classmethod
    def _defaults(cls) -> dict[str, Any]:
        parameters = inspect.signature(cls._function).parameters
        return {name: p.default for name, p in parameters.items() if name != "tensor"}

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The arguments of the fit, by name."""
        # An estimator pickled by an earlier release lacks the arguments added since.
        return {name: getattr(self, name, default) for name, default in self._defaults().items()}

    def set_params(self, **options: Any) -> Self:
        """Change arguments of the next fit."""
        known = self._defaults()
        for name, value in options.items():
            if name not in known:
                raise TypeError(
                    f"{type(self).__name__} has no option {name!r}. It has {', '.join(known)}."
                )
            setattr(self, name, value)
        return self

    def fit_transform(self, tensor: TensorLike, **options: Any) -> ResultType:
        """Fit ``tensor`` and return the decomposition. ``options`` hold for this fit only."""
        arguments = {**self.get_params(), **options}
        result = type(self)._function(tensor, **arguments)
        if arguments["return_errors"]:
            result, self.errors_ = result
        self.decomposition_ = result
        return result

    def fit(self, tensor: TensorLike, **options: Any) -> Self:
        """Fit ``tensor``, and keep the result as ``decomposition_``."""
        self.fit_transform(tensor, **options)
        return self

    def transform(
        self,
        tensor: TensorLike,
        mode: int | str = 0,
        *,
        mask: TensorLike | None = None,
        sigma: TensorLike | None = None,
        exposure: TensorLike | None = None,
        return_std: bool = False,
    ) -> Array:
        """The loadings of new slices; see the result's ``transform``."""
        if not hasattr(self, "decomposition_"):
            raise ValueError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return self.decomposition_.transform(
            tensor, mode, mask=mask, sigma=sigma, exposure=exposure, return_std=return_std
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}(rank={self.get_params()['rank']!r})"


class PBTD(_Estimator[BTDResult]):
    """The class form of :func:`pbtd`, whose arguments it takes."""

    _function = pbtd


class PCP(_Estimator[CPResult]):
    """The class form of :func:`pcp`, whose arguments it takes.

    Examples
    --------
    >>> from tensorly_pbtd import PCP, random_btd
    >>> X, truth = random_btd((12, 10, 8), 1, n_blocks=2, snr_db=20, random_state=0)
    >>> tuple(PCP(rank=2, random_state=0).fit(X[:10]).transform(X[10:]).shape)
    (2, 2)
    """

    _function = pcp


class PTucker(_Estimator[BTDResult]):
    """The class form of :func:`ptucker`, whose arguments it takes."""

    _function = ptucker
