"""The base class of every Bayesian result, whatever its model."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Generic, NoReturn, Protocol, Self, TypeVar

import numpy as np

from ..runtime.backends import Context, read_only
from ..runtime.memory import require_memory
from ..runtime.types import Array
from ..structure.checks import as_count, as_level, as_mode
from ..structure.layout import Ranks
from . import observations
from .bootstrap import Solution
from .containers import plain
from .features import TopFeatures, find_named_features
from .fit import Diagnostics, Fit, SearchReport
from .indices import Indices, read_indices
from .posterior import Posterior, map_arrays, noise_groups
from .prediction import Positions
from .rival import Rival
from .summary import Table

#: The arrays of the tensor's size that are held at once for a mean, and for a spread as well.
_COPIES_FOR_MEAN = 2
_COPIES_FOR_SPREAD = 6


class ChangedResultError(ValueError, RuntimeError):
    """The result's arrays were changed in place, so its posterior describes them no longer."""


class NotOfferedError(AttributeError, NotImplementedError):
    """A member of a CP result makes no sense for this model."""


class NotOffered:
    """A member that a result refuses by name, with what to use instead.

    To ``hasattr``, it is absent.
    """

    def __init__(self, instead: str) -> None:
        self._instead = instead

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, result: object, owner: type) -> NoReturn:
        raise NotOfferedError(f"A {owner.__name__} has no {self._name}. {self._instead}")


class Record(Protocol):
    """What a model saves of a fit. A result is only a view of its record, in some backend."""

    @property
    def fits(self) -> tuple[Fit, ...]:
        """The fit of each data set. Most models have one."""

    def pruned(self) -> Self:
        """Return the record without the components that the data do not support."""


R = TypeVar("R", bound=Record)
#: The kind of result that a record such as ``RankSelection`` holds.
HeldResult = TypeVar("HeldResult", bound="Result[Fit]")


def as_switch(value: Any, name: str) -> bool:
    """Return an argument that is on or off, in the place where a CP result takes ``indices``."""
    if isinstance(value, tuple | list | slice) or np.ndim(value) > 0:
        raise TypeError(
            f"{name} must be True or False, but is a {type(value).__name__}. This result takes no "
            "indices: index what it returns."
        )
    return bool(value)


def _read_positions(fit: Fit, indices: Indices, copies: int) -> tuple[Positions, tuple[int, ...]]:
    """Return the entries that are asked for, and the shape that their values are to have."""
    if indices is None:
        n_bytes = 8 * copies * math.prod(fit.shape)
        require_memory(n_bytes, f"A tensor of shape {fit.shape}", "Pass indices.")
        return None, fit.shape
    positions = read_indices(indices, fit.shape)
    return [index.ravel() for index in positions], positions[0].shape


class Result(Generic[R]):
    """A fit as its user sees it: the facts about it, its error bars and its summary.

    A model's result supplies its arrays, says whether they are still those of the record, and
    gives the table of its summary. All error bars come from the record's fits, which widen them by
    any bootstrap.
    """

    _fit: R
    _context: Context

    # What a model supplies

    @abstractmethod
    def _is_intact(self, up_to_scale: bool = False) -> bool:
        """Return whether the user's arrays are still the record's.

        With ``up_to_scale``, it is enough that they give the same tensor.
        """

    @abstractmethod
    def _table(self) -> Table:
        """Return the summary."""

    def _collect(self, values: Iterable[Any]) -> Any:
        """Return each data set's value in the form that the user expects: here, the only one."""
        (value,) = values
        return value

    def _make_plain(self, solution: Solution) -> Any:
        """Return some means as one of TensorLy's own containers."""
        return plain(solution.terms, self._context, self._fit.fits[0].model == "cp")

    def _list_predicted(self, record: R) -> Sequence[Fit]:
        """Return the models whose signals together are the prediction."""
        return record.fits

    def _locate_features(self, record: R, mode: int | str) -> tuple[Fit, int]:
        """Return the fit that has the loadings of this mode, and the mode's number in it."""
        (fit,) = record.fits
        return fit, as_mode(mode, len(fit.shape), "mode", fit.mode_names)

    def _find_named_features(self, n: int) -> Iterator[TopFeatures]:
        """Yield the largest loadings of every mode whose slices have names, but the samples'."""
        return find_named_features(self._intact().fits[0], 0, n)

    # The check for changed factors

    def _intact(self, up_to_scale: bool = False) -> R:
        """Return the record, unless its moments would be paired with arrays that have changed."""
        if not self._is_intact(up_to_scale):
            raise ChangedResultError(
                "This result's core, weights or factors were changed after the fit, so its "
                "posterior no longer describes them. Give TensorLy's in-place functions a "
                "copy.deepcopy of the result."
            )
        return self._fit

    # Facts about the whole fit

    @property
    def elbo(self) -> float | None:
        """The lower bound on the log evidence of all the data, in nats; None if it was sampled."""
        return self._fit.fits[0].elbo

    @property
    def elbo_history(self) -> list[float] | None:
        """The ELBO after each sweep over the data; None for a sampled result."""
        history = self._fit.fits[0].elbo_history
        if history is None:
            return None
        return history.tolist()

    @property
    def n_iter(self) -> int:
        """The number of sweeps over the data; for a sampled result, of each chain."""
        return self._fit.fits[0].n_iter

    @property
    def converged(self) -> bool:
        """Whether ``tol`` was met; for a sampled result, whether the chains mixed."""
        return self._fit.fits[0].converged

    @property
    def diagnostics(self) -> Diagnostics | None:
        """R-hat and the effective sample size of a sampled result, otherwise None."""
        return self._fit.fits[0].diagnostics

    @property
    def search(self) -> SearchReport | None:
        """How many starts agreed, and the runner-up structure.

        It is None for a given start, for PARAFAC2 and for coupled data.
        """
        return self._fit.fits[0].search

    @property
    def rank_probabilities(self) -> dict[int, float] | None:
        """For each number of components or blocks, the probability that it is that of the sources.

        It is None unless ``"stable"``, or the count of materials, chose that number.
        """
        probabilities = self._fit.fits[0].rank_probabilities
        if probabilities is None:
            return None
        return dict(probabilities)

    @property
    def rivals(self) -> tuple[Rival, ...]:
        """The other solutions that the bootstrap's resamples preferred, the commonest first.

        Each has its ``share`` of the resamples, and a plain ``decomposition``.
        """
        fits = self._fit.fits
        bootstraps = [fit.bootstrap for fit in fits if fit.bootstrap is not None]
        if not bootstraps:
            return ()
        rivals = []
        for number, record in enumerate(bootstraps[0].rivals):
            # A data set with nothing in use has no refits, and stays empty in every rival.
            solutions = [
                fit.bootstrap.rivals[number].solution if fit.bootstrap else Solution(fit.terms)
                for fit in fits
            ]
            rivals.append(Rival(record.share, self._collect(map(self._make_plain, solutions))))
        return tuple(rivals)

    # Facts about each data set

    @property
    def relative_error(self) -> float:
        """The norm of the residual over that of the data, on the observed entries."""
        return self._collect(fit.relative_error for fit in self._fit.fits)

    def _measure_noise_std(self, fit: Fit) -> float | Array:
        if not fit.likelihood.family.has_scale:
            return None
        std = np.sqrt(observations.noise_variance(fit, None))
        varying = {mode for group in noise_groups(fit.posterior.noise) for mode in group}
        if np.size(std) == 1 and not varying and fit.likelihood.sigma is None:
            return float(std.item())
        if fit.preprocessing is not None:
            varying.update(np.flatnonzero(np.array(fit.preprocessing.spread.shape) > 1).tolist())
        if len(varying) == 1 and fit.likelihood.sigma is None:
            return self._context.array(std.ravel())
        return self._context.array(std)

    @property
    def noise_std(self) -> float | Array:
        """The noise's standard deviation in the data's units.

        A float by default. With ``noise`` or ``scale`` in one mode, a vector with a value for each
        slice. With several modes or ``sigma``, an array that broadcasts against the tensor.

        For ``"student"`` it is the scale, and for ``"power"`` it holds where the mean is at
        ``likelihood_parameters["level"]``. Counts and binary values have None.
        """
        return self._collect(map(self._measure_noise_std, self._fit.fits))

    @property
    def likelihood(self) -> str:
        """The name of the likelihood that was fitted."""
        return self._collect(fit.likelihood.name for fit in self._fit.fits)

    @property
    def likelihood_parameters(self) -> dict[str, float]:
        """What it learnt beside the noise level: ``"dof"``, ``"power"`` or ``"dispersion"``."""
        return self._collect(dict(fit.likelihood.parameters) for fit in self._fit.fits)

    @property
    def smooth(self) -> tuple[int, ...]:
        """The modes that were fitted as smooth."""
        return self._collect(fit.smooth_modes for fit in self._fit.fits)

    @property
    def block_ranks(self) -> Ranks:
        """The structure as fitted: the multilinear rank of each block, or ones for a component."""
        return self._collect(fit.posterior.block_ranks for fit in self._fit.fits)

    @property
    def effective_ranks(self) -> Ranks:
        """The ranks that the data support, for each block or component still in use."""
        return self._collect(tuple(filter(any, fit.ranks_in_use)) for fit in self._fit.fits)

    @property
    def posterior(self) -> Posterior:
        """Moments, standard deviations and parameters of the factors, cores and noise."""

        def hand_out(values: np.ndarray) -> Array:
            return read_only(self._context.array(values))

        return self._collect(map_arrays(hand_out, fit.marginals) for fit in self._intact().fits)

    def prune(self) -> Self:
        """Return a new result with only the blocks and columns that the data support.

        That of a single tensor has the pruned structure's ELBO. The empty model keeps one
        component of zeros, because TensorLy cannot hold none.
        """
        return type(self)(self._intact().pruned(), self._context)  # type: ignore[call-arg]

    def _find_top_features(self, mode: int | str, n: int) -> TopFeatures:
        return TopFeatures.find(*self._locate_features(self._intact(), mode), as_count(n, "n"))

    def top_features(self, mode: int | str, n: int = 10) -> Any:
        """Return a ``DataFrame`` of what each component in use is made of.

        Its columns are ``component``, the labels under the mode's name, ``loading`` and ``std``.

        Parameters
        ----------
        mode : int or str
            Of coupled data, the name of a mode in one data set, or that of a matrix.
        n : int
            The number of loadings for each component. The largest come first, whatever their sign.
        """
        return self._find_top_features(mode, n).to_pandas()

    # Predictions and intervals

    def _predict(self, indices: Indices, return_std: bool) -> list[tuple[np.ndarray, ...]]:
        """Return each predicted model's mean, followed by its standard deviation if asked for."""
        predictions: list[tuple[np.ndarray, ...]] = []
        for fit in self._list_predicted(self._intact(up_to_scale=True)):
            if return_std:
                positions, shape = _read_positions(fit, indices, _COPIES_FOR_SPREAD)
                mean, variance = observations.expected_moments(fit, positions)
                predictions.append((mean.reshape(shape), np.sqrt(variance).reshape(shape)))
            else:
                positions, shape = _read_positions(fit, indices, _COPIES_FOR_MEAN)
                predictions.append((observations.expected_mean(fit, positions).reshape(shape),))
        return predictions

    def _find_intervals(
        self, level: float, indices: Indices, noise: bool
    ) -> list[tuple[np.ndarray, ...]]:
        """Return the low and the high ends for each predicted model."""
        level = as_level(level)
        intervals: list[tuple[np.ndarray, ...]] = []
        for fit in self._list_predicted(self._intact(up_to_scale=True)):
            positions, shape = _read_positions(fit, indices, _COPIES_FOR_SPREAD)
            low, high = observations.interval(fit, level, positions, noise)
            intervals.append((low.reshape(shape), high.reshape(shape)))
        return intervals

    def _hand_out(self, parts: Sequence[tuple[np.ndarray, ...]]) -> Any:
        """Return each data set's array, or pair of arrays, in the user's backend."""
        converted = [tuple(map(self._context.array, arrays)) for arrays in parts]
        return self._collect(arrays if len(arrays) > 1 else arrays[0] for arrays in converted)

    # The summary

    def summary(self) -> str:
        """Return a short table of the fit and its components or blocks."""
        text = self._table().text()
        if self._is_intact(up_to_scale=True):
            return text
        return f"{text}\n  (changed since the fit)"

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str | None:
        if self._is_intact(up_to_scale=True):
            return self._table().html()
        return None
