"""The results of ``pbtd``, ``pcp`` and ``ptucker``."""

from __future__ import annotations

from typing import Any, Literal, overload

import numpy as np
from tensorly.cp_tensor import CPTensor
from tensorly.tucker_tensor import TuckerTensor

from ...results.amounts import find_peak_intensities
from ...results.base import NotOffered, Result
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
from ...results.fit import Fit
from ...results.indices import Indices
from ...results.matrices import measure_matrices, require_single_mode
from ...results.novelty import NewSampleDiagnosis, NewSlices
from ...results.posterior import mean_terms
from ...results.regridding import read_curves
from ...results.residuals import measured, read_as_fitted
from ...results.sampling import draw_from_fit
from ...results.summary import Table, table_of
from ...runtime.backends import Context, dtype_name
from ...runtime.memory import require_memory
from ...runtime.notices import warn
from ...runtime.threads import single_thread
from ...runtime.types import Array, Seed, TensorLike
from ...structure.checks import as_count, as_generator, as_mode
from ...structure.terms import Terms


def _probes(terms: Terms) -> tuple[np.ndarray, np.ndarray]:
    """Return projections on a few fixed rank-one tensors, and the size of their rounding errors."""
    rng = np.random.default_rng(0)
    sides = [rng.standard_normal((4, len(factor))) @ factor for factor in terms.factors]
    parts = np.array([terms.structure.element_products(rows) for rows in zip(*sides, strict=True)])
    return parts @ terms.core, np.abs(parts) @ np.abs(terms.core)


class BlockResult(Result[Fit], Plottable):
    """The result for one tensor, which adds a posterior to one of TensorLy's containers.

    TensorLy's in-place functions work on a result. After one that keeps the tensor, such as
    ``normalize``, so do ``predict``, ``interval`` and ``sample``. Whatever would pair the changed
    arrays with the old moments raises a ``ValueError``.
    """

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
        if not up_to_scale:
            return False
        ours, size = _probes(now)
        theirs, _ = _probes(then)
        return bool(np.abs(ours - theirs).max() <= 100 * np.finfo(dtype).eps * size.max())

    def _table(self) -> Table:
        return table_of(self._fit)

    @property
    def blocks(self) -> list[TuckerTensor]:
        """A copy of each block, as a ``TuckerTensor``."""
        return tucker_blocks(terms_of(self), self._context)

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
        return self._hand_out(self._predict(indices, return_std))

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
        return self._hand_out(self._find_intervals(level, indices, noise))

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

    def loadings_at(self, mode: int | str, positions: Any, return_std: bool = False) -> Array:
        """Read the curves of a smooth mode at any positions, such as days on which nobody came.

        Parameters
        ----------
        mode : int or str
            One of ``smooth``.
        positions : sequence of numbers or dates
            In the units of the mode's labels. Beyond their ends, the curves are forecast.
        return_std : bool
            Return ``(loadings, std)``. Each has a row for each position.
        """
        fit = self._intact()
        q = read_curves(fit, as_mode(mode, len(fit.shape), "mode", fit.mode_names), positions)
        return self._hand_out([(q.mean, q.std) if return_std else (q.mean,)])

    def to_pandas(self, matrices: bool = False) -> list[Any]:
        """Return a ``DataFrame`` for each mode, with a row for each of its labels.

        The factor's columns come first, as ``"component 0"`` and so on. Their standard deviations
        follow, as ``"component 0 std"``. CP's loadings are without the ``weights``. After
        ``scale``, that mode also has ``"component 0 unscaled"``, and CP's first mode has
        ``"component 0 fmax"``. Further coordinates along the mode, such as a treatment, come last.

        With ``matrices``, a long table of ``BTDResult.matrices`` follows.
        """
        fit = self._intact()
        frames = frames_of(fit)
        if matrices:
            frames.append(frame_of(tabulate_matrices(fit), fit.kind_of_bars))
        return frames

    def to_xarray(self) -> Any:
        """Return an ``xarray.Dataset`` of the whole decomposition, which can be saved as NetCDF.

        A mode called ``gene`` gives ``gene_loadings`` and ``gene_loadings_std``. Beside them stand
        ``weights`` and ``weights_std``, or ``core`` and ``core_std``; CP's ``fmax``; and after
        ``scale``, ``gene_loadings_unscaled``.
        """
        return dataset_of(self._intact())


class BTDResult(BlockResult, BlockTermTensor):
    """The result of ``pbtd`` and ``ptucker``: a ``TuckerTensor`` of posterior means."""

    weights = NotOffered("Its blocks have their sizes in core.")
    fmax = NotOffered("That is for CP components. Use blocks, or matrices.")
    cp_copy = NotOffered("Use tucker_copy.")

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
        named = None if mode is None else as_mode(mode, len(fit.shape), "mode", fit.mode_names)
        number = require_single_mode(fit, named)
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


class CPResult(BlockResult, CPTensor):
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
        number = as_mode(mode, len(fit.shape), "mode", fit.mode_names)
        mean, std = find_peak_intensities(fit, number)
        if return_std:
            return (self._context.array(mean), self._context.array(std))
        return self._context.array(mean)


def result_of(fit: Fit, context: Context) -> BTDResult | CPResult:
    """Return the result that suits a fit's model, with arrays of this backend and type."""
    if fit.model == "cp":
        return CPResult(fit, context)
    return BTDResult(fit, context)
