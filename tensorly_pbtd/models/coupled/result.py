"""The result of ``pcoupled``."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from ...io.coupling import Name, read_data_sets, split_by_name
from ...results.base import NotOffered, Result, as_switch
from ...results.containers import plotting
from ...results.export import frame_of
from ...results.features import TopFeatures, find_named_features
from ...results.fit import Fit
from ...results.probabilities import note_probabilities
from ...results.summary import Table, describe_data_set, describe_ending, describe_rivals
from ...runtime.backends import Context, to_host
from ...runtime.libraries import require_tables
from ...runtime.threads import single_thread
from ...runtime.types import Array, Seed
from ...structure.checks import as_generator, is_whole
from ..blocks.result import CPResult
from .record import CoupledFit

_OF_ONE_DATA_SET = "Each data set's result has: index this one by its name or position first."


class CoupledResult(Result[CoupledFit]):
    """The result of ``pcoupled``: several CP decompositions with the same scores.

    Indexed by a data set's name or position, it gives that one's ``CPResult``, over its own
    samples and with all components. It iterates as the list or dict that was fitted, and what is
    different for each data set comes in that form too.
    """

    factors = NotOffered(_OF_ONE_DATA_SET)
    shape = NotOffered(_OF_ONE_DATA_SET)
    to_tensor = NotOffered(_OF_ONE_DATA_SET)
    to_unfolded = NotOffered(_OF_ONE_DATA_SET)
    to_vec = NotOffered(_OF_ONE_DATA_SET)
    norm = NotOffered(_OF_ONE_DATA_SET)
    normalize = NotOffered(_OF_ONE_DATA_SET)
    mode_dot = NotOffered(_OF_ONE_DATA_SET)
    cp_copy = NotOffered(_OF_ONE_DATA_SET)
    loadings_at = NotOffered(_OF_ONE_DATA_SET)

    if TYPE_CHECKING:  # each of these is a list or a dict here, with a value for each data set
        block_ranks: Any
        effective_ranks: Any
        likelihood: Any
        likelihood_parameters: Any
        posterior: Any
        relative_error: Any
        smooth: Any

    def __init__(self, fit: CoupledFit, context: Context) -> None:
        self._fit = fit
        self._context = context
        self._results = [CPResult(own, context) for own in fit.fits]

    def _is_intact(self, up_to_scale: bool = False) -> bool:
        return all(own._is_intact(up_to_scale) for own in self._results)

    @property
    def _is_list(self) -> bool:
        """Whether the data sets came as a list, and so have no names."""
        return self._fit.names == tuple(range(len(self)))

    def _collect(self, values: Iterable[Any]) -> Any:
        if self._is_list:
            return list(values)
        return dict(zip(self.keys(), values, strict=True))

    def _split(self, value: Any, argument: str) -> dict[Name, Any]:
        """Return what was given for some data sets, by their names. None is an absent one."""
        if value is None:
            return {}
        if isinstance(value, list | tuple) and len(value) != len(self):
            raise ValueError(
                f"{argument} needs an item for each of {self.keys()}, or a dict for some."
            )
        given = split_by_name(read_data_sets(value), self.keys(), argument)
        return {name: given[name] for name in self.keys() if given.get(name) is not None}

    def __len__(self) -> int:
        return len(self._results)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._results if self._is_list else self.keys())

    def __getitem__(self, key: Name) -> CPResult:
        if key in self._fit.names:
            return self._results[self._fit.names.index(key)]
        if is_whole(key) and -len(self) <= int(key) < len(self):
            return self._results[int(key)]
        raise KeyError(f"{key!r} is not among the data sets, {self.keys()}.")

    def keys(self) -> list[Name]:
        """The data sets' names, or their positions."""
        return list(self._fit.names)

    def values(self) -> list[CPResult]:
        """The data sets' results."""
        return list(self._results)

    def items(self) -> list[tuple[Name, CPResult]]:
        """The data sets' names, each with its result."""
        return list(zip(self.keys(), self._results, strict=True))

    @property
    def scores(self) -> Array:
        """A row for each of ``samples``. One that no data speak of is predicted from the rest."""
        return self._context.array(self._fit.gather_scores()[0])

    @property
    def score_stds(self) -> Array:
        """The scores' standard deviations."""
        return self._context.array(self._fit.gather_scores()[1])

    @property
    def samples(self) -> np.ndarray:
        """The samples' labels, or their numbers, in the order in which the data sets list them."""
        labels = self._fit.gather_labels().coordinates[0]
        if labels is None:
            return np.arange(self._fit.n_samples)
        return labels

    @property
    def explained(self) -> np.ndarray:
        """Components by data sets: shares of each one's variation, and zero where switched off."""
        return self._fit.explained.copy()

    @property
    def correlations(self) -> np.ndarray:
        """This matrix, components by components, has the learnt correlations of their scores.

        Between components of different data sets, what chance would give is taken out.
        """
        return self._fit.correlations

    @property
    def weights(self) -> Array:
        """Components by data sets: the weights, in each one's units."""
        return self._context.array(np.column_stack([f.posterior.core.mean for f in self._fit.fits]))

    @property
    def rank(self) -> int:
        """The number of components."""
        return len(self._fit.explained)

    @property
    def blocks(self) -> Any:
        """The ``blocks`` of each data set."""
        return self._collect(own.blocks for own in self._results)

    def fmax(self, *, return_std: bool = False) -> Any:
        """Each data set's peak intensities in its own samples, as ``CPResult.fmax`` has them."""
        pairs = zip(self._results, self._fit.modes, strict=True)
        return self._collect(own.fmax(mode, return_std) for own, mode in pairs)

    def prune(self) -> CoupledResult:
        """Return a new result without the components that no data set uses."""
        return CoupledResult(self._fit.pruned(), self._context)

    def _locate_features(self, record: CoupledFit, mode: int | str) -> tuple[Fit, int]:
        found = [
            (fit, n)
            for name, fit, shared in zip(record.names, record.fits, record.modes, strict=True)
            for n, own in enumerate(fit.mode_names)
            if n != shared and isinstance(mode, str) and mode in (name, own)
        ]
        if len(found) != 1:
            raise ValueError(
                f"mode is {mode!r}, which names {len(found)} of the data sets' own modes. Index "
                f"the result by one of {self.keys()} first."
            )
        return found[0]

    def _find_named_features(self, n: int) -> Iterator[TopFeatures]:
        for title, fit, mode in zip(
            self._list_titles(), self._fit.fits, self._fit.modes, strict=True
        ):
            for own in find_named_features(fit, mode, n):
                yield own._replace(name=f"{title} {own.name}")

    def _score(self, tensors: Any, **extras: Any) -> Any:
        """Return the posterior of new samples' scores. ``extras`` are their masks and the like."""
        given = self._split(tensors, "tensors")
        if not given:
            raise ValueError(f"tensors is empty. Give new samples of some of {self.keys()}.")
        with single_thread():
            return self._fit.score_samples(given, {k: self._split(v, k) for k, v in extras.items()})

    def transform(
        self,
        tensors: Any,
        *,
        mask: Any = None,
        sigma: Any = None,
        exposure: Any = None,
        return_std: bool = False,
    ) -> Array:
        """The scores of new samples, from whichever data sets they have. Nothing is refitted.

        Parameters
        ----------
        tensors : dict, Dataset or list
            New samples of some data sets; in a list, None for the others. They are aligned as the
            fitted ones were, and come in their order of appearance.
        mask, sigma, exposure : dict or list, optional
            For some data sets, as in ``CPResult.transform``.
        return_std : bool
            Return ``(scores, std)``.
        """
        scores = self._score(tensors, mask=mask, sigma=sigma, exposure=exposure)
        mean = scores.mean
        std = np.sqrt(np.broadcast_to(scores.variance, scores.mean.shape))
        if return_std:
            return tuple(map(self._context.array, (mean, std)))
        return self._context.array(mean)

    def predict(
        self,
        tensors: Any = None,
        return_std: bool = False,
        *,
        mask: Any = None,
        sigma: Any = None,
        exposure: Any = None,
    ) -> Any:
        """Each data set's signal: for its fitted samples, or for new ones that have only some.

        The arguments are those of ``transform``. With ``return_std`` each data set has a pair. New
        counts are predicted for an exposure of one.
        """
        if tensors is None:
            return self._hand_out(self._predict(None, return_std))
        scores = self._score(tensors, mask=mask, sigma=sigma, exposure=exposure)
        moments = [self._fit.predict_samples(scores, d) for d in range(len(self))]
        if return_std:
            return self._hand_out([(mean, np.sqrt(variance)) for mean, variance in moments])
        return self._hand_out([(mean,) for mean, _ in moments])

    def interval(self, level: float = 0.95, noise: bool = False) -> Any:
        """Return the ends ``(low, high)`` for each data set, as ``CPResult.interval`` does."""
        return self._hand_out(self._find_intervals(level, None, as_switch(noise, "noise")))

    def sample(self, n: int, random_state: Seed = None) -> list[Any]:
        """Return ``n`` draws. Each has a ``CPTensor`` for each data set, with the same scores."""
        seed = int(as_generator(random_state).integers(2**62))
        fit = self._fit
        # With one seed, the data sets' draws lie around the same refits of a bootstrap.
        draws = list(zip(*(own.sample(n, seed) for own in self._results), strict=True))
        for draw in draws:
            scores = np.zeros((fit.n_samples, self.rank))
            for wanted in (~fit.active, fit.active):  # a data set that uses a score has its spread
                for own, mode, rows, on in zip(draw, fit.modes, fit.rows, wanted.T, strict=True):
                    scores[np.ix_(rows, on)] = to_host(own.factors[mode])[:, on]
            for own, mode, rows in zip(draw, fit.modes, fit.rows, strict=True):
                own.factors[mode] = self._context.array(scores[rows])
        return [self._collect(draw) for draw in draws]

    def diagnose(self, tensors: Any, *, mask: Any = None, new: bool = False) -> Any:
        """Return the diagnosis of each data set that is given, as ``CPResult.diagnose`` does."""
        masks = self._split(mask, "mask")
        found: dict[Name, Any] = {}
        for name, tensor in self._split(tensors, "tensors").items():
            if new:
                mode = self._fit.modes[self.keys().index(name)]
                found[name] = self[name].diagnose(tensor, mask=masks.get(name), new=True, mode=mode)
            else:
                found[name] = self[name].diagnose(tensor, mask=masks.get(name))
        if self._is_list:
            return [found.get(name) for name in self.keys()]
        return found

    def to_pandas(self) -> Any:
        """Return a ``DataFrame`` of the scores. Each data set's result has its own tables."""
        return frame_of(self._fit.tabulate_scores(), self._fit.fits[0].kind_of_bars)

    def to_xarray(self) -> Any:
        """Return an ``xarray.Dataset`` of the scores, the weights and ``explained``."""
        require_tables("to_xarray", ("xarray",))
        import xarray

        labels = self._fit.gather_labels()
        mean, std = self._fit.gather_scores()
        by_sample = (labels.names[0], "component")
        by_set = ("component", "data_set")
        variables = {"scores": (by_sample, mean), "scores_std": (by_sample, std)}
        variables |= {
            "weights": (by_set, to_host(self.weights)),
            "explained": (by_set, self.explained),
        }
        facts = {
            "model": "coupled",
            "elbo": self.elbo,
            "error_bars": self._fit.fits[0].kind_of_bars,
        }
        return xarray.Dataset(variables, labels.for_xarray() | {"data_set": self.keys()}, facts)

    def _list_titles(self) -> list[str]:
        return [f"data set {name}" if self._is_list else str(name) for name in self.keys()]

    def _table(self) -> Table:
        fit = self._fit
        first = self._fit.fits[0]
        names = self._list_titles()
        n_shared = np.sum(fit.active.sum(1) > 1)
        n_used = np.sum(fit.active.any(1))
        notes = [
            *(
                f"{name}: {describe_data_set(own)}"
                for name, own in zip(names, fit.fits, strict=True)
            ),
            describe_ending(first),
            *note_probabilities(first.rank_probabilities),
            f"error bars: {first.kind_of_bars}",
            *describe_rivals(first),
            f"{n_used} of {self.rank} components in use, and {n_shared} shared; each explains:",
        ]
        rows = [
            [
                str(r),
                *(f"{share:.1%}" if on else "off" for share, on in zip(shares, used, strict=True)),
            ]
            for r, (shares, used) in enumerate(zip(fit.explained, fit.active, strict=True))
            if used.any()
        ]
        title = (
            f"Bayesian coupled decomposition of {len(self)} data sets on {fit.n_samples} samples"
        )
        return Table(title, notes, ["component", *names], rows)

    def plot(self, **options: Any) -> Any:
        """The figure of :func:`tensorly_pbtd.plotting.plot_coupled`; it needs Matplotlib."""
        return plotting().plot_coupled(self, **options)
