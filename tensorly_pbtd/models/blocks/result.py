"""The results of ``pbtd``, ``pcp`` and ``ptucker``."""

from __future__ import annotations

import math
from typing import Any, Literal, Self, overload

import numpy as np
from tensorly.cp_tensor import CPTensor
from tensorly.tucker_tensor import TuckerTensor

from ...results import observations, prediction
from ...results.amounts import find_peak_intensities
from ...results.containers import (
    BlockTermTensor,
    Plottable,
    cp_parts,
    plain,
    terms_of,
    tucker_blocks,
)
from ...results.diagnosis import Diagnosis, diagnose
from ...results.export import dataset_of, frame_of, frames_of, tabulate_matrices
from ...results.fit import Diagnostics, Fit, SearchReport
from ...results.indices import Indices, read_indices
from ...results.matrices import measure_matrices, require_single_mode
from ...results.novelty import NewSampleDiagnosis, NewSlices
from ...results.posterior import Posterior, map_arrays, mean_terms, noise_groups
from ...results.residuals import measured, read_as_fitted
from ...results.sampling import draw_from_fit
from ...results.summary import table_of
from ...runtime.backends import Context, dtype_name, read_only
from ...runtime.memory import require_memory
from ...runtime.notices import warn
from ...runtime.threads import single_thread
from ...runtime.types import Array, Seed, TensorLike
from ...structure.checks import as_count, as_generator, as_level, as_mode
from ...structure.layout import Ranks
from ...structure.terms import Terms


class ChangedResultError(ValueError, RuntimeError):
    """The result's arrays were changed in place, so its posterior describes them no longer."""


def _probes(terms: Terms) -> tuple[np.ndarray, np.ndarray]:
    """Projections on a few fixed rank-one tensors, and the size of their rounding errors."""
    rng = np.random.default_rng(0)
    sides = [rng.standard_normal((4, len(factor))) @ factor for factor in terms.factors]
    parts = np.array([terms.structure.element_products(rows) for rows in zip(*sides, strict=True)])
    return parts @ terms.core, np.abs(parts) @ np.abs(terms.core)


class Result(Plottable):
    """What a Bayesian decomposition adds to TensorLy's containers.

    TensorLy's in-place functions work on a result. After one that keeps the tensor, such as
    ``normalize``, so do ``predict``, ``interval`` and ``sample``. Whatever would pair the changed
    arrays with the old moments raises a ``ValueError``.
    """

    _fit: Fit
    _context: Context
    _core: Any
    factors: list[Any]

    def _coarsest_dtype(self) -> str:
        """Return the precision that the arrays have been through.

        With its 64-bit mode off, JAX rounds each array that it makes or unpickles to float32.
        """
        arrays = (self.weights if isinstance(self, CPTensor) else self._core, *self.factors)
        rounded = any(hasattr(a, "dtype") and dtype_name(a) == "float32" for a in arrays)
        if rounded:
            return "float32"
        return self._context.dtype

    def _is_intact(self, up_to_scale: bool = False) -> bool:
        now = terms_of(self)
        then = mean_terms(self._fit.posterior)
        if [len(factor) for factor in now.factors] != list(self._fit.shape):
            return False
        dtype = self._coarsest_dtype()
        parts = zip((now.core, *now.factors), (then.core, *then.factors), strict=True)
        if all(np.array_equal(ours.astype(dtype), theirs.astype(dtype)) for ours, theirs in parts):
            return True
        ours, size = _probes(now)
        theirs, _ = _probes(then)
        return up_to_scale and bool(
            np.abs(ours - theirs).max() <= 100 * np.finfo(dtype).eps * size.max()
        )

    def _intact(self, up_to_scale: bool = False) -> Fit:
        if not self._is_intact(up_to_scale):
            raise ChangedResultError(
                "This result's core, weights or factors were changed after the fit, so its "
                "posterior no longer describes them. Give TensorLy's in-place functions a "
                "copy.deepcopy of the result, or fit again with init set to it."
            )
        return self._fit

    @property
    def elbo(self) -> float | None:
        """The lower bound on the log evidence, in nats; None for a sampled result."""
        return self._fit.elbo

    @property
    def elbo_history(self) -> list[float] | None:
        """The ELBO after each sweep over the data; None for a sampled result."""
        history = self._fit.elbo_history
        if history is None:
            return None
        return history.tolist()

    @property
    def n_iter(self) -> int:
        """The number of sweeps over the data; for a sampled result, of each chain."""
        return self._fit.n_iter

    @property
    def converged(self) -> bool:
        """Whether ``tol`` was met; for a sampled result, whether the chains mixed."""
        return self._fit.converged

    @property
    def diagnostics(self) -> Diagnostics | None:
        """R-hat and the effective sample size of a sampled result, otherwise None."""
        return self._fit.diagnostics

    @property
    def relative_error(self) -> float:
        """The norm of the residual over that of the data, on the observed entries."""
        return self._fit.relative_error

    @property
    def noise_std(self) -> float | Array:
        """The noise's standard deviation in the data's units.

        A float by default. With ``noise`` or ``scale`` in one mode, a vector with a value for each
        slice. With several modes or ``sigma``, an array that broadcasts against the tensor.

        For ``"student"`` it is the scale, and for ``"power"`` it holds where the mean is at
        ``likelihood_parameters["level"]``. Counts and binary values have None.
        """
        fit = self._fit
        if not fit.likelihood.family.has_scale:
            return None
        std = np.sqrt(observations.noise_variance(fit, None))
        groups = noise_groups(fit.posterior.noise)
        if np.ndim(std) == 0:
            return float(std)
        varying = {mode for group in groups for mode in group}
        if fit.preprocessing is not None:
            varying.update(np.flatnonzero(np.array(fit.preprocessing.spread.shape) > 1).tolist())
        one_mode = len(varying) == 1 and fit.likelihood.sigma is None
        return self._context.array(std.ravel() if one_mode else std)

    @property
    def likelihood(self) -> str:
        """The name of the likelihood that was fitted."""
        return self._fit.likelihood.name

    @property
    def likelihood_parameters(self) -> dict[str, float]:
        """What it learnt beside the noise level: ``"dof"``, ``"power"`` or ``"dispersion"``."""
        return dict(self._fit.likelihood.parameters)

    @property
    def search(self) -> SearchReport | None:
        """How many starts agreed, and the runner-up structure; None for a given start."""
        return self._fit.search

    @property
    def smooth(self) -> tuple[int, ...]:
        """The modes that were fitted as smooth."""
        return self._fit.smooth_modes

    @property
    def block_ranks(self) -> Ranks:
        """The structure as fitted: the multilinear rank of each block."""
        return self._fit.posterior.block_ranks

    @property
    def blocks(self) -> list[TuckerTensor]:
        """A copy of each block, as a ``TuckerTensor``."""
        return tucker_blocks(terms_of(self), self._context)

    @property
    def effective_ranks(self) -> Ranks:
        """The ranks that the data support, for each block still in use."""
        return tuple(rank for rank in self._fit.ranks_in_use if any(rank))

    @property
    def posterior(self) -> Posterior:
        """Moments, standard deviations and parameters of the factors, cores and noise."""
        return map_arrays(lambda v: read_only(self._context.array(v)), self._intact().marginals)

    def prune(self) -> Self:
        """Return a new result, cut down to ``effective_ranks``, with that structure's ELBO.

        The empty model keeps one rank-one block of zeros, because TensorLy cannot hold none.
        """
        return type(self)(self._intact().pruned(), self._context)  # type: ignore[call-arg]

    def _positions(self, indices: Any, copies: int) -> tuple[prediction.Positions, tuple[int, ...]]:
        shape = self._fit.shape
        if indices is None:
            require_memory(
                8 * copies * math.prod(shape), f"A tensor of shape {shape}", "Pass indices."
            )
            return None, shape
        positions = read_indices(indices, shape)
        return [index.ravel() for index in positions], positions[0].shape

    def predict(self, indices: Indices = None, return_std: bool = False) -> Array:
        """The posterior mean of the signal: for counts their rate, for binary values a probability.

        Parameters
        ----------
        indices : optional
            The entries to predict; by default the whole tensor. A tuple or a boolean array indexes
            as in NumPy, so ``np.nonzero(missing)`` and ``np.s_[0, :, 3]`` both work. A list or an
            integer array has one row for each entry. The whole tensor is then never formed.
        return_std : bool
            Return ``(mean, std)``.
        """
        fit = self._intact(up_to_scale=True)
        positions, shape = self._positions(indices, 6 if return_std else 2)
        if not return_std:
            return self._context.array(observations.expected_mean(fit, positions).reshape(shape))
        mean, variance = observations.expected_moments(fit, positions)
        return tuple(self._context.array(v.reshape(shape)) for v in (mean, np.sqrt(variance)))

    def interval(
        self, level: float = 0.95, indices: Indices = None, noise: bool = False
    ) -> tuple[Array, Array]:
        """Return the ends ``(low, high)`` of a central credible interval for each entry.

        Parameters
        ----------
        level : float
            The probability inside, between 0 and 1.
        indices : optional
            As in ``predict``.
        noise : bool
            For a new observation of the entry, not for the signal.
        """
        level = as_level(level)
        fit = self._intact(up_to_scale=True)
        positions, shape = self._positions(indices, 6)
        low, high = observations.interval(fit, level, positions, noise)
        return self._context.array(low.reshape(shape)), self._context.array(high.reshape(shape))

    def sample(self, n: int, random_state: Seed = None) -> list[CPTensor | BlockTermTensor]:
        """Return a list of ``n`` plain decompositions drawn from the posterior.

        A variational one has independent components, so correlated CP loadings vary less in these
        draws than ``posterior`` says. Gibbs sampling has no such limit, and nor has the
        bootstrap, whose draws lie around its refits.
        """
        fit = self._intact(up_to_scale=True)
        count = as_count(n, "n", least=0)
        size = fit.posterior.core.mean.size + sum(q.mean.size for q in fit.posterior.factors)
        require_memory(8 * count * size, f"A list of {count} samples", "Draw fewer at a time.")
        with single_thread():
            draws = draw_from_fit(fit, count, as_generator(random_state))
            return [plain(terms, self._context, isinstance(self, CPTensor)) for terms in draws]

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
        """The loadings of new slices, on the scale of the fitted factor. Nothing is refitted.

        A slice that the model does not fit raises a warning, and gets larger standard deviations.

        Parameters
        ----------
        tensor : array
            New slices along ``mode``, or a single one without that axis. NaN is missing. Along a
            smooth mode, labelled slices may have other coordinates than the fitted ones.
        mode : int or str
            A number, or the name of an xarray dimension.
        mask : array, optional
            True or 1 where observed.
        sigma : array, optional
            The new entries' standard deviations, on the scale of the fit's ``sigma``.
        exposure : array, optional
            The new entries' exposures, which a fit that had them needs.
        return_std : bool
            Return ``(loadings, std)``.

        Returns
        -------
        A matrix with a row for each new slice, and the fitted factor's columns.
        """
        slices = NewSlices.read(self._intact(), tensor, mode, mask, sigma, exposure)
        with single_thread():
            slices.warn_of_misfits()
            loadings = self._context.array(slices.scores.mean)
            if not return_std:
                return loadings
            return loadings, self._context.array(np.sqrt(slices.widen_variances()))

    @overload
    def diagnose(
        self, tensor: TensorLike, *, mask: TensorLike | None = ..., new: Literal[False] = ...
    ) -> Diagnosis: ...
    @overload
    def diagnose(
        self,
        tensor: TensorLike,
        *,
        mask: TensorLike | None = ...,
        new: Literal[True],
        mode: int | str = ...,
        sigma: TensorLike | None = ...,
        exposure: TensorLike | None = ...,
    ) -> NewSampleDiagnosis: ...
    def diagnose(
        self,
        tensor: TensorLike,
        *,
        mask: TensorLike | None = None,
        new: bool = False,
        mode: int | str = 0,
        sigma: TensorLike | None = None,
        exposure: TensorLike | None = None,
    ) -> Diagnosis | NewSampleDiagnosis:
        """Explained variance, core consistency, degeneracy, and outliers in the first mode.

        Parameters
        ----------
        tensor : array
            The data that were fitted, as they were given.
        mask : array, optional
            The fit's mask, if it had one.
        new : bool
            ``tensor`` holds samples that were not fitted. Each one's residual and leverage are
            judged against those of the fitted samples.
        mode, sigma, exposure
            For new samples, as in ``transform``.
        """
        if new:
            slices = NewSlices.read(self._intact(), tensor, mode, mask, sigma, exposure)
            with single_thread():
                return slices.diagnose()
        if mode != 0 or sigma is not None or exposure is not None:
            raise ValueError("mode, sigma and exposure describe new samples. Add new=True.")
        fit = self._intact(up_to_scale=True)
        with single_thread():
            data = measured(fit, read_as_fitted(fit, tensor, mask))
            if data.n_observed != fit.n_observed:
                warn(
                    f"tensor has {data.n_observed:,} observed entries, but the fit had "
                    f"{fit.n_observed:,}. If it had a mask, pass that too."
                )
            return diagnose(fit, data)

    def to_pandas(self, matrices: bool = False) -> list[Any]:
        """Return a ``DataFrame`` for each mode, with a row for each of its labels.

        The factor's columns come first, as ``"component 0"`` and so on. Their standard deviations
        follow, as ``"component 0 std"``. CP's loadings are without the ``weights``. After
        ``scale``, that mode also has ``"component 0 unscaled"``, and CP's first mode has
        ``"component 0 fmax"``. Further coordinates along the mode, such as a treatment, come last.

        With ``matrices``, a long table of ``BTDResult.matrices`` follows.
        """
        fit = self._intact()
        return frames_of(fit) + (
            [frame_of(tabulate_matrices(fit), fit.kind_of_bars)] if matrices else []
        )

    def to_xarray(self) -> Any:
        """Return an ``xarray.Dataset`` of the whole decomposition, which can be saved as NetCDF.

        A mode called ``gene`` gives ``gene_loadings`` and ``gene_loadings_std``. Beside them stand
        ``weights`` and ``weights_std``, or ``core`` and ``core_std``; CP's ``fmax``; and after
        ``scale``, ``gene_loadings_unscaled``.
        """
        return dataset_of(self._intact())

    def summary(self) -> str:
        """Return a short table of the fit and its blocks."""
        text = table_of(self._fit).text()
        if self._is_intact(up_to_scale=True):
            return text
        return f"{text}\n  (changed since the fit)"

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str | None:
        if self._is_intact(up_to_scale=True):
            return table_of(self._fit).html()
        return None


class BTDResult(Result, BlockTermTensor):
    """The result of ``pbtd`` and ``ptucker``: a ``TuckerTensor`` of posterior means."""

    def __init__(self, fit: Fit, context: Context) -> None:
        BlockTermTensor.__init__(self, mean_terms(fit.posterior), context)
        self._fit = fit

    def matrices(self, mode: int | str | None = None, return_std: bool = False) -> Array:
        """Each block's matrix, stacked. The block is that times its column of ``factors[mode]``.

        With ``sum_to_one`` these are the maps of the materials' shares.

        Parameters
        ----------
        mode : int or str, optional
            The mode in which every block has rank one; by default the only such mode.
        return_std : bool
            Return ``(matrices, std)``.
        """
        fit = self._intact()
        number = require_single_mode(
            fit, None if mode is None else as_mode(mode, len(fit.shape), "mode", fit.mode_names)
        )
        mean, std = map(self._context.array, measure_matrices(fit, number))
        if return_std:
            return (mean, std)
        return mean

    @property
    def brightness(self) -> Array | None:
        """With ``sum_to_one``, the factor on each pixel, or None if the scene has no shade."""
        steps = self._fit.preprocessing
        mode = self._fit.sum_to_one
        if steps is None or mode is None:
            return None
        return self._context.array(steps.spread.squeeze(mode))


class CPResult(Result, CPTensor):
    """The result of ``pcp``: a ``CPTensor`` of posterior means."""

    def __init__(self, fit: Fit, context: Context) -> None:
        CPTensor.__init__(self, cp_parts(mean_terms(fit.posterior), context))
        self._fit = fit
        self._context = context

    def fmax(self, mode: int | str = 0, return_std: bool = False) -> Array:
        """Each component's peak intensity in each sample, in the data's own units.

        Parameters
        ----------
        mode : int or str
            The mode of the samples.
        return_std : bool
            Return ``(intensities, std)``.
        """
        fit = self._intact(up_to_scale=True)
        mean, std = find_peak_intensities(
            fit, as_mode(mode, len(fit.shape), "mode", fit.mode_names)
        )
        if return_std:
            return (self._context.array(mean), self._context.array(std))
        return self._context.array(mean)


def result_of(fit: Fit, context: Context) -> BTDResult | CPResult:
    if fit.model == "cp":
        return CPResult(fit, context)
    return BTDResult(fit, context)
