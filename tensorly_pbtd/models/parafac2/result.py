"""The result of ``pparafac2``."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from tensorly.parafac2_tensor import Parafac2Tensor

from ...distributions.stiefel_sampling import draw_frames
from ...io.clocks import find_common_step
from ...io.labels import Labels
from ...io.runs import read_runs, sort_rows
from ...results.base import NotOffered, Result, as_switch
from ...results.bootstrap import Solution
from ...results.containers import plotting
from ...results.diagnosis import Diagnosis
from ...results.export import dataset_of, frame_of
from ...results.fit import Fit
from ...results.novelty import NewSampleDiagnosis
from ...results.sampling import draw_from_fit
from ...results.summary import Table, table_of
from ...runtime.backends import Context, to_host
from ...runtime.notices import warn
from ...runtime.threads import single_thread
from ...runtime.types import Array, Seed
from ...structure.algebra import polar
from ...structure.checks import as_count, as_generator, as_mode
from .record import Parafac2Fit
from .recording import diagnose_new_runs, diagnose_runs, fit_new_runs
from .runs import Runs
from .scaling import apply_steps
from .single_runs import list_single_runs


class Parafac2Result(Result[Parafac2Fit], Parafac2Tensor):
    """The result of ``pparafac2``: a ``Parafac2Tensor`` with a posterior.

    Its factors are the runs' scores, the common matrix, and the shared loadings. Profiles and
    loadings have unit length. What differs from run to run comes as a list. Its ``elbo`` compares
    with that of ``pcp``.
    """

    blocks = NotOffered("A component has other profiles in each run. Use profiles and amounts.")
    normalize = NotOffered("Its profiles and loadings have unit length already.")
    cp_copy = NotOffered("Use copy.deepcopy.")
    loadings_at = NotOffered("None of its modes is smooth. Interpolate the profiles.")

    def __init__(self, shifted: Parafac2Fit, context: Context) -> None:
        fit = shifted  # the argument keeps its released name
        posterior = fit.projected.posterior
        self._fit = fit
        self._context = context
        self.weights = context.array(posterior.core.mean)
        self.rank = fit.rank
        self.factors = self._list(posterior.factor_means)
        self.projections = self._list(fit.cut(fit.projections))
        self.shape = tuple((length, len(fit.shared)) for length in fit.lengths.tolist())

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_shifted" in state:  # the record's name in release 0.3
            state["_fit"] = state.pop("_shifted")
        self.__dict__.update(state)

    def _list(self, arrays: Iterable[np.ndarray]) -> list[Array]:
        """Return the arrays in the user's backend."""
        return [self._context.array(array) for array in arrays]

    def _is_intact(self, up_to_scale: bool = False) -> bool:
        fit = self._fit
        posterior = fit.projected.posterior
        then = posterior.core.mean, *posterior.factor_means, *fit.cut(fit.projections)
        now = [to_host(array) for array in (self.weights, *self.factors, *self.projections)]
        if len(now) != len(then):
            return False
        return all(np.array_equal(a, b.astype(a.dtype)) for a, b in zip(now, then, strict=True))

    def _make_plain(self, solution: Solution) -> Parafac2Tensor:
        assert solution.frames is not None
        # Frames from least squares are orthonormal only as far as their run is of full rank.
        frames = [polar(own)[0] for own in self._fit.cut(solution.frames)]
        weights = self._context.array(solution.terms.core)
        return Parafac2Tensor((weights, self._list(solution.terms.factors), self._list(frames)))

    def _locate_features(self, record: Parafac2Fit, mode: int | str) -> tuple[Fit, int]:
        fit, number = super()._locate_features(record, mode)
        if number != 2:
            raise ValueError(
                f"mode is {mode!r}, but the runs share only the loadings along "
                f"{fit.mode_names[2]}. The others are in amounts and profiles."
            )
        return fit, number

    def _list_predicted(self, record: Parafac2Fit) -> list[Fit]:
        return list_single_runs(record)

    def _hand_out(self, parts: Sequence[tuple[np.ndarray, ...]]) -> Any:
        """Return a list with each run's matrix, or a pair of such lists."""
        lists = tuple(self._list(run[0] for run in runs) for runs in zip(*parts, strict=True))
        if len(lists) == 1:
            return lists[0]
        return lists

    @property
    def profiles(self) -> list[Array]:
        """Each run's loadings: its projection times the common matrix, within any constraint."""
        return self._list(self._intact().cut(self._fit.profiles))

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

    def fmax(self, mode: int | str = 0, return_std: bool = False) -> Array:
        """Runs by components: each one's peak intensity in the run, in the data's own units.

        ``mode`` can only be that of the runs. With ``return_std``, ``(intensities, std)``.
        Those deviations take the amount, the profile and the loading as independent, which makes
        them about twice as wide as needed.
        """
        fit = self._intact()
        if as_mode(mode, 3, "mode", fit.projected.mode_names) != 0:
            raise ValueError(f"PARAFAC2 has fmax only for its runs, mode 0, but mode is {mode!r}.")
        mean, std = self._list(fit.measure_peak_intensities())
        if return_std:
            return mean, std
        return mean

    def predict(self, return_std: bool = False) -> Any:
        """The posterior mean of each run's signal; with ``return_std``, ``(means, stds)``."""
        return self._hand_out(self._predict(None, as_switch(return_std, "return_std")))

    def interval(self, level: float = 0.95, noise: bool = False) -> tuple[list[Array], list[Array]]:
        """Return the ends ``(low, high)`` for each run's signal, or with ``noise`` its values."""
        return self._hand_out(self._find_intervals(level, None, as_switch(noise, "noise")))

    def sample(self, n: int, random_state: Seed = None) -> list[Parafac2Tensor]:
        """Return ``n`` plain decompositions from the posterior, in which parts are independent."""
        record = self._intact()
        rng = as_generator(random_state)
        draws = []
        for terms in draw_from_fit(record.projected, as_count(n, "n", least=0), rng):
            frames = (draw_frames(own[None], rng)[0] for own in record.cut(record.concentration))
            parts = self._context.array(terms.core), self._list(terms.factors), self._list(frames)
            draws.append(Parafac2Tensor(parts))
        return draws

    def _read(self, slices: Any, mask: Any, is_new: bool = True) -> tuple[Runs, Labels | None]:
        """Return some runs, or a single one, with their columns in the fitted order.

        Unless they are new, the runs and their rows are put in the fitted order too.
        """
        if getattr(slices, "ndim", 0) == 2:
            slices = [slices]
            mask = None if mask is None else [mask]
        record = self._intact()
        given = read_runs(slices, mask).at_step(find_common_step(record.coordinates))
        if not is_new:
            given = given.padded_to(self.rank)
        width = given.matrices[0].shape[1]
        shortest = min(map(len, given.matrices))
        if width != self.shape[0][1] or shortest < self.rank:
            raise ValueError(
                f"slices need {self.shape[0][1]} columns and at least {self.rank} rows, but have "
                f"{width} columns and as few as {shortest} rows."
            )
        given = given.with_columns(record.projected.labels)
        if not is_new:
            given = given.as_fitted(record.projected.labels, record.coordinates)
        elif record.varying is not None:  # any one peak is along the run's coordinate
            given = given.with_rows(sort_rows(given.coordinates, map(len, given.matrices)))
        return Runs.of(apply_steps(record.projected.preprocessing, given.matrices)), given.labels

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
            new = fit_new_runs(self._fit, runs)
        found = diagnose_new_runs(self._fit, new, runs, labels)
        unfit = np.flatnonzero(found.residuals > found.residual_limit)
        if len(unfit):
            warn(
                f"The model does not fit {len(unfit)} of the new runs, such as "
                f"{found._name(unfit[0])}, so their scores may be far off. Refit with them."
            )
        # A component that is switched off scores zero.
        weights = np.where(self._fit.supported[0], self._fit.terms.core, np.inf)
        scores, std = self._list((new.amounts / weights, new.amount_std / np.abs(weights)))
        if return_std:
            return (scores, std)
        return scores

    def diagnose(
        self, slices: Any, *, mask: Any = None, new: bool = False
    ) -> Diagnosis | NewSampleDiagnosis:
        """Explained variance, core consistency and outlying runs; with ``new``, of other ones."""
        runs, labels = self._read(slices, mask, is_new=new)
        record = self._fit
        with single_thread():
            if new:
                return diagnose_new_runs(record, fit_new_runs(record, runs), runs, labels)
            if not np.array_equal(runs.lengths, record.lengths):
                raise ValueError(
                    "slices do not have the fitted runs' lengths. For others, add new=True."
                )
            return diagnose_runs(record, runs)

    def to_pandas(self) -> list[Any]:
        """Return three tables: the runs' amounts and areas, the profiles, and the loadings."""
        kind_of_bars = self._fit.projected.kind_of_bars
        return [frame_of(table, kind_of_bars) for table in self._intact().tabulate()]

    def to_xarray(self) -> Any:
        """Return an ``xarray.Dataset`` of the factors, amounts, areas and padded profiles."""
        record = self._intact()
        dataset = dataset_of(record.projected).drop_vars(["fmax", "fmax_std"])
        runs, varying, _ = (dataset[name].dims for name in list(dataset.data_vars)[2::2])
        profiles = np.full(record.profiles.shape, np.nan)
        for padded, own in zip(profiles, record.cut(record.profiles), strict=True):
            padded[: len(own)] = own
        parts = record.amounts, record.amount_std.copy(), *record.measure_areas()
        names = "amounts", "amounts_std", "areas", "areas_std"
        dataset = dataset.assign(
            {name: (runs, part) for name, part in zip(names, parts, strict=True)}
        )
        dataset["profiles"] = (runs[0], f"{varying[0]}_row", runs[1]), profiles
        return dataset.assign_attrs(model="parafac2")

    def _table(self) -> Table:
        record = self._fit
        table = table_of(record.projected)
        rows = " to ".join(map(str, dict.fromkeys([record.lengths.min(), record.lengths.max()])))
        size = f"{len(self.shape)} runs of {rows} x {self.shape[0][1]}"
        factors = record.projected.posterior.factors
        first, _, last = (q.family.replace("orthonormal", "unit-norm") for q in factors)
        families = f"factors: {first}, {record.varying or 'unit-norm'}, {last}"
        # These notes would describe the projected runs, and not the user's.
        notes = [
            note
            for note in table.notes
            if not note.startswith(("modes:", "factors:")) and "missing" not in note
        ]
        title = f"Bayesian PARAFAC2 decomposition of {size}"
        return table._replace(title=title, notes=[families, *notes])

    def plot(self, **options: Any) -> Any:
        """The figure of :func:`tensorly_pbtd.plotting.plot_profiles`; it needs Matplotlib."""
        return plotting().plot_profiles(self, **options)
