"""The result of ``pparafac2``."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special
from tensorly.parafac2_tensor import Parafac2Tensor

from ...distributions.stiefel_sampling import draw_frames
from ...io.labels import Labels
from ...io.runs import read_runs
from ...results.containers import plotting
from ...results.diagnosis import Diagnosis
from ...results.export import dataset_of, frame_of
from ...results.novelty import NewSampleDiagnosis
from ...results.observations import expected_moments
from ...results.posterior import Posterior, map_arrays
from ...results.sampling import draw_from_fit
from ...results.summary import Table, Tabulated, table_of
from ...runtime.backends import Context, read_only, to_host
from ...runtime.notices import warn
from ...runtime.threads import single_thread
from ...runtime.types import Array, Seed
from ...structure.checks import as_count, as_generator, as_level
from ...structure.layout import Ranks
from ..blocks.result import ChangedResultError
from .record import Parafac2Fit
from .recording import diagnose_new_runs, diagnose_runs, fit_new_runs
from .runs import Runs


def _of_fit(member: str, text: str) -> Any:
    return property(lambda self: getattr(self._shifted.fit, member), doc=text)


class Parafac2Result(Tabulated, Parafac2Tensor):
    """The result of ``pparafac2``: a ``Parafac2Tensor`` with a posterior.

    Its factors are the runs' scores, the common matrix, and the shared loadings. Profiles and
    loadings have unit length. What differs from run to run comes as a list.
    """

    def __init__(self, shifted: Parafac2Fit, context: Context) -> None:
        posterior = shifted.fit.posterior
        self._shifted = shifted
        self._context = context
        self.weights = context.array(posterior.core.mean)
        self.rank = len(posterior.core.mean)
        self.factors = [context.array(mean) for mean in posterior.factor_means]
        self.projections = self._list(shifted.cut(shifted.projections))
        self.shape = tuple((length, len(shifted.shared)) for length in shifted.lengths.tolist())

    def _list(self, arrays: Any) -> list[Array]:
        return [self._context.array(array) for array in arrays]

    def _intact(self) -> Parafac2Fit:
        shifted = self._shifted
        posterior = self._shifted.fit.posterior
        then = posterior.core.mean, *posterior.factor_means, *shifted.cut(shifted.projections)
        now = [to_host(array) for array in (self.weights, *self.factors, *self.projections)]
        pairs = zip(now, then, strict=False)
        if len(now) != len(then) or not all(np.array_equal(a, b.astype(a.dtype)) for a, b in pairs):
            raise ChangedResultError(
                "This result's weights, factors or projections were changed after the fit, so its "
                "posterior no longer describes them. Change a copy.deepcopy of it instead."
            )
        return shifted

    elbo = _of_fit("elbo", "The lower bound on the log evidence, which compares with ``pcp``'s.")
    n_iter = _of_fit("n_iter", "The number of sweeps.")
    converged = _of_fit("converged", "Whether ``tol`` was met.")
    relative_error = _of_fit("relative_error", "The norm of the residual over that of the data.")

    @property
    def elbo_history(self) -> list[float]:
        """The ELBO after each sweep."""
        return list(np.asarray(self._shifted.fit.elbo_history).tolist())

    @property
    def likelihood(self) -> str:
        """The name of the likelihood, which is Gaussian."""
        return self._shifted.fit.likelihood.name

    @property
    def effective_ranks(self) -> Ranks:
        """A tuple of ones for each component that the data support."""
        return tuple(rank for rank in self._shifted.fit.ranks_in_use if any(rank))

    @property
    def noise_std(self) -> float | Array:
        """The noise's standard deviation; with ``noise=[0]``, each run's."""
        std = np.sqrt(self._shifted.noise_variances)
        if self._shifted.fit.posterior.noise.modes:
            return self._context.array(std)
        return float(std[0])

    @property
    def posterior(self) -> Posterior:
        """Moments and standard deviations of the three factors, the weights and the noise."""
        return map_arrays(lambda v: read_only(self._context.array(v)), self._intact().fit.marginals)

    @property
    def profiles(self) -> list[Array]:
        """Each run's loadings: its projection times the common matrix, within any constraint."""
        return self._list(self._intact().cut(self._shifted.profiles))

    @property
    def profile_stds(self) -> list[Array]:
        """The standard deviations of ``profiles``."""
        return self._list(map(self._intact().measure_profile_std, range(len(self.shape))))

    @property
    def amounts(self) -> Array:
        """Runs by components: the scores times the weights, which is each one's norm in the run."""
        return self._context.array(self._intact().amounts)

    @property
    def amount_stds(self) -> Array:
        """The standard deviations of ``amounts``."""
        return self._context.array(self._intact().amount_std)

    @property
    def areas(self) -> Array:
        """Runs by components: each one's sum over the run's rows and columns."""
        return self._context.array(self._intact().measure_areas()[0])

    @property
    def area_stds(self) -> Array:
        """The standard deviations of ``areas``."""
        return self._context.array(self._intact().measure_areas()[1])

    def prune(self) -> Parafac2Result:
        """Return a new result with only the components that the data support."""
        used = np.flatnonzero(self._intact().fit.supported[0])
        return Parafac2Result(
            self._shifted.keep_components(used if len(used) else np.array([0])), self._context
        )

    def _predict_runs(self) -> list[tuple[np.ndarray, np.ndarray]]:
        shifted = self._intact()
        moments = (expected_moments(shifted.as_cp_of_run(k), None) for k in range(len(self.shape)))
        return [(mean[0], variance[0]) for mean, variance in moments]

    def predict(self, return_std: bool = False) -> Any:
        """The posterior mean of each run's signal; with ``return_std``, ``(means, stds)``."""
        means, variances = zip(*self._predict_runs(), strict=True)
        if return_std:
            return (self._list(means), self._list(map(np.sqrt, variances)))
        return self._list(means)

    def interval(self, level: float = 0.95, noise: bool = False) -> tuple[list[Array], list[Array]]:
        """Return the ends ``(low, high)`` for each run's signal, or with ``noise`` its values."""
        quantile = special.ndtri((1 + as_level(level)) / 2)
        parts = zip(self._predict_runs(), self._shifted.noise_variances * noise, strict=True)
        pairs = [(mean, quantile * np.sqrt(variance + more)) for (mean, variance), more in parts]
        return self._list(m - half for m, half in pairs), self._list(m + half for m, half in pairs)

    def sample(self, n: int, random_state: Seed = None) -> list[Parafac2Tensor]:
        """Return ``n`` plain decompositions from the posterior, in which parts are independent."""
        shifted = self._intact()
        rng = as_generator(random_state)
        draws = []
        for terms in draw_from_fit(shifted.fit, as_count(n, "n", least=0), rng):
            frames = (draw_frames(own[None], rng)[0] for own in shifted.cut(shifted.concentration))
            parts = self._context.array(terms.core), self._list(terms.factors), self._list(frames)
            draws.append(Parafac2Tensor(parts))
        return draws

    def _read(self, slices: Any, mask: Any) -> tuple[Runs, Labels | None]:
        is_one = getattr(slices, "ndim", 0) == 2
        given = read_runs(
            [slices] if is_one else slices, [mask] if is_one and mask is not None else mask
        )
        if (width := given.matrices[0].shape[1]) != self.shape[0][1] or min(
            map(len, given.matrices)
        ) < self.rank:
            raise ValueError(
                f"slices need {self.shape[0][1]} columns and at least {self.rank} rows, but have "
                f"{width} columns and as few as {min(map(len, given.matrices))} rows."
            )
        return Runs.of(given.with_columns(self._intact().fit.labels).matrices), given.labels

    def transform(self, slices: Any, *, mask: Any = None, return_std: bool = False) -> Array:
        """The scores of new runs, on the scale of the first factor. Nothing is refitted.

        Times ``weights`` they are amounts. A run that the model does not fit raises a warning.

        Parameters
        ----------
        slices, mask
            As in ``pparafac2``, or a single matrix. The runs may have any length.
        return_std : bool
            Return ``(scores, std)``.
        """
        runs, labels = self._read(slices, mask)
        with single_thread():
            new = fit_new_runs(self._shifted, runs)
        found = diagnose_new_runs(self._shifted, new, runs, labels)
        if len(unfit := np.flatnonzero(found.residuals > found.residual_limit)):
            warn(
                f"The model does not fit {len(unfit)} of the new runs, such as "
                f"{found._name(unfit[0])}, so their scores may be far off. Refit with them."
            )
        weights = np.where(
            self._shifted.fit.supported[0], self._shifted.fit.posterior.core.mean, np.inf
        )
        scores, std = self._list((new.amounts / weights, new.amount_std / np.abs(weights)))
        if return_std:
            return (scores, std)
        return scores

    def diagnose(
        self, slices: Any, *, mask: Any = None, new: bool = False
    ) -> Diagnosis | NewSampleDiagnosis:
        """Explained variance, core consistency and outlying runs; with ``new``, of other ones."""
        runs, labels = self._read(slices, mask)
        shifted = self._shifted
        with single_thread():
            if new:
                return diagnose_new_runs(shifted, fit_new_runs(shifted, runs), runs, labels)
            if not np.array_equal(runs.lengths, shifted.lengths):
                raise ValueError(
                    "slices do not have the fitted runs' lengths. For others, add new=True."
                )
            return diagnose_runs(shifted, runs)

    def to_pandas(self) -> list[Any]:
        """Return three tables: the runs' amounts and areas, the profiles, and the loadings."""
        return [
            frame_of(table, self._shifted.fit.kind_of_bars) for table in self._intact().tabulate()
        ]

    def to_xarray(self) -> Any:
        """Return an ``xarray.Dataset`` of the factors, amounts, areas and padded profiles."""
        shifted = self._intact()
        dataset = dataset_of(shifted.fit).drop_vars(["fmax", "fmax_std"])
        runs, varying, _ = (dataset[name].dims for name in list(dataset.data_vars)[2::2])
        profiles = np.full(shifted.profiles.shape, np.nan)
        for padded, own in zip(profiles, shifted.cut(shifted.profiles), strict=True):
            padded[: len(own)] = own
        parts = shifted.amounts, shifted.amount_std.copy(), *shifted.measure_areas()
        names = "amounts", "amounts_std", "areas", "areas_std"
        dataset = dataset.assign(
            {name: (runs, part) for name, part in zip(names, parts, strict=True)}
        )
        dataset["profiles"] = (runs[0], f"{varying[0]}_row", runs[1]), profiles
        return dataset.assign_attrs(model="parafac2")

    def _table(self) -> Table:
        shifted = self._shifted
        table = table_of(self._shifted.fit)
        rows = " to ".join(map(str, dict.fromkeys([shifted.lengths.min(), shifted.lengths.max()])))
        size = f"{len(self.shape)} runs of {rows} x {self.shape[0][1]}"
        title = f"Bayesian PARAFAC2 decomposition of {size}"
        first, _, last = (
            q.family.replace("orthonormal", "unit-norm") for q in shifted.fit.posterior.factors
        )
        notes = [
            note
            for note in table.notes
            if not note.startswith(("modes:", "factors:")) and "missing" not in note
        ]
        return table._replace(
            title=title,
            notes=[f"factors: {first}, {shifted.varying or 'unit-norm'}, {last}", *notes],
        )

    def plot(self, **options: Any) -> Any:
        """The figure of :func:`tensorly_pbtd.plotting.plot_profiles`; it needs Matplotlib."""
        return plotting().plot_profiles(self, **options)
