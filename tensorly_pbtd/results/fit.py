"""Everything that a result knows, on the host and in float64."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..io.labels import Labels, unnamed
from ..io.preprocessing import Preprocessing
from ..parts.likelihoods.likelihood import Likelihood
from ..parts.likelihoods.registry import LIKELIHOODS
from ..structure.layout import Ranks
from ..structure.terms import Terms
from .bootstrap import Bootstrap
from .posterior import Posterior, mean_terms, select, structure


@dataclass(frozen=True)
class Diagnostics:
    """A summary of how well the Gibbs chains mixed, for the noise and for entries of the signal.

    Attributes
    ----------
    r_hat : float
        The largest rank-normalised split R-hat.
    ess : float
        The smallest bulk effective sample size, over all chains.
    n_chains, n_draws : int
        The number of chains, and of draws kept from each.
    """

    r_hat: float
    ess: float
    n_chains: int
    n_draws: int


@dataclass(frozen=True)
class SearchReport:
    """A search report says how far the starts of the search agreed.

    Doubt the fit if only one start of many led to it, or if the gap is small.

    Attributes
    ----------
    n_starts, n_agreed : int
        The starts that were made, and those that led to this fit. The search stops at a start that
        leaves only noise.
    runner_up : tuple of tuples, or None
        With ``rank="auto"``, the block ranks of the best other structure that was tried.
    gap : float or None
        The nats by which that one scored lower.
    is_settled : bool
        False if ``pbtd`` chose the blocks, and another seed is likely to choose others. The fit
        then describes the tensor, but its blocks are not to be interpreted.
    """

    n_starts: int
    n_agreed: int
    runner_up: Ranks | None = None
    gap: float | None = None
    is_settled: bool = True


@dataclass(frozen=True, eq=False)
class FittedLikelihood:
    """A fitted likelihood says how the data scatter about the model.

    The noise precisions are not here, but in the posterior.

    Attributes
    ----------
    name : str
        The likelihood's key in ``LIKELIHOODS``.
    link : {"identity", "log", "logit"}
        The function of the expected data that the decomposition holds.
    parameters : mapping of str to float
        What the likelihood learnt, such as its degrees of freedom, in the data's units.
    sigma : array or None
        The standard deviations that the user gave, which broadcast against the tensor. None if
        there were none, or if they are on disk.
    sigma_unit : float or None
        The ``sigma`` of an entry for which the noise precisions hold as they are. None if the fit
        had no ``sigma``.
    chosen : bool
        Whether ``likelihood="auto"`` chose this likelihood.
    advice : str or None
        What to try instead, where the residuals contradict this likelihood.
    exposure : array or None
        The factors on the rates that the user gave, which broadcast against the tensor.
    ceiling : float or None
        Under a log link, about the largest rate that the data showed.
    """

    name: str = "gaussian"
    link: str = "identity"
    parameters: Mapping[str, float] = field(default_factory=dict)
    sigma: np.ndarray | None = None
    sigma_unit: float | None = None
    chosen: bool = False
    advice: str | None = None
    exposure: np.ndarray | None = None
    ceiling: float | None = None

    @property
    def is_direct(self) -> bool:
        """Whether the decomposition is on the scale of the data, with no link or exposure."""
        return self.link == "identity" and self.exposure is None

    @property
    def family(self) -> Likelihood:
        """The engine's likelihood of this name, which has the formulas for predictions."""
        return LIKELIHOODS[self.name](additive=self.link == "identity", ceiling=self.ceiling)


@dataclass(frozen=True)
class Misfit:
    """A misfit says how well the fitted slices of one mode fit, as a yardstick for new ones.

    Attributes
    ----------
    mode : int
        The mode along which the slices lie.
    typical : float
        The median of the slices' mean squared residuals.
    spread : float
        The standard deviation of the logarithms of those mean squares, beyond what chance gives.
    count : int
        The number of slices that these figures rest on.
    """

    mode: int
    typical: float
    spread: float
    count: int


#: Plain Gaussian noise. It is the default of ``Fit.likelihood``, and a shared instance rather than
#: a factory, so that a result pickled without that field finds it on the class.
PLAIN = FittedLikelihood()


@dataclass(frozen=True, eq=False)
class Widening:
    """A widening holds the ratios by which trade-offs between CP components widen the error bars.

    The trade-offs cancel in the signal, whose variance therefore needs the posterior without them.
    That is why the ratios are kept apart from it.

    Attributes
    ----------
    factors : tuple of (I, R) arrays
        For each mode, what multiplies the standard deviation of each loading. It is at least 1.
    core : (R,) array
        What multiplies the standard deviation of each weight.
    """

    factors: tuple[np.ndarray, ...]
    core: np.ndarray

    def of(self, components: np.ndarray) -> Widening:
        """Return the ratios of the components with these numbers, in that order."""
        factors = tuple(np.ascontiguousarray(ratio[:, components]) for ratio in self.factors)
        return Widening(factors, self.core[components])


@dataclass(frozen=True, eq=False)
class Fit:
    """A fit is the record behind a result: its posterior, and the facts of how it was found.

    Attributes
    ----------
    model : {"btd", "cp", "tucker"}
        The kind of decomposition.
    posterior : Posterior
        The model's own posterior, from which the signal's variance is computed. ``marginals`` has
        the wider standard deviations that users see.
    supported : tuple of (R,) bool arrays
        For each mode, which columns the data support.
    n_iter : int
        The number of sweeps; for a sampled fit, the number of scans of each chain.
    converged : bool
        Whether the tolerance was met; for a sampled fit, whether the chains mixed.
    n_observed : int
        The number of observed entries.
    relative_error : float
        The norm of the residual over that of the data, on the observed entries.
    elbo_history : array or None
        The ELBO after each sweep, in nats. None for a sampled fit, as are the next two.
    elbo : float or None
        The final ELBO.
    pruned_elbo : float or None
        The ELBO of the structure that is left without the unsupported columns.
    diagnostics : Diagnostics or None
        For a sampled fit, how well the chains mixed.
    labels : Labels or None
        The names and coordinates of the modes, if the data had any.
    likelihood : FittedLikelihood
        How the data scatter about the model.
    widening : Widening or None
        For CP, the ratios by which trade-offs between components widen the error bars.
    preprocessing : Preprocessing or None
        How the data were centred and scaled. The posterior describes the tensor after that.
    search : SearchReport or None
        How far the starts agreed, if there was a search.
    sum_to_one : int or None
        For an unmixed scene, the mode of the spectra.
    bootstrap : Bootstrap or None
        The refits to resampled slices, if there were any.
    narrowness : float or None
        How many times too narrow the model's error bars are, if that is enough to report.
    misfits : tuple of Misfit
        The yardstick for new slices, for each mode in which it was measured.
    rank_probabilities : dict or None
        For each rank, its probability, if the fit's own was chosen by those.
    """

    model: str
    posterior: Posterior
    supported: tuple[np.ndarray, ...]
    n_iter: int
    converged: bool
    n_observed: int
    relative_error: float
    elbo_history: np.ndarray | None = None
    elbo: float | None = None
    pruned_elbo: float | None = None
    diagnostics: Diagnostics | None = None
    labels: Labels | None = None
    likelihood: FittedLikelihood = PLAIN
    widening: Widening | None = None
    preprocessing: Preprocessing | None = None
    search: SearchReport | None = None
    sum_to_one: int | None = None
    bootstrap: Bootstrap | None = None
    narrowness: float | None = None
    misfits: tuple[Misfit, ...] = ()
    rank_probabilities: dict[int, float] | None = None

    @property
    def terms(self) -> Terms:
        """The posterior means."""
        return mean_terms(self.posterior)

    @property
    def fits(self) -> tuple[Fit, ...]:
        """The fit of each data set, which for a single tensor is this one."""
        return (self,)

    def with_bootstraps(self, bootstraps: Sequence[Bootstrap | None]) -> Fit:
        """Return the fit with its refits, which make any advice on narrow bars needless."""
        (bootstrap,) = bootstraps
        return replace(self, bootstrap=bootstrap, narrowness=None)

    @property
    def marginals(self) -> Posterior:
        """The posterior with the standard deviations that users see."""
        posterior = self._apply_widening()
        if self.bootstrap is None:
            return posterior
        return self.bootstrap.widen(posterior)

    @property
    def kind_of_bars(self) -> str:
        """Where the error bars come from, in words."""
        bootstrap = self.bootstrap
        if bootstrap is None:
            return "the model's"
        unit = "runs of slices" if bootstrap.are_runs else "samples"
        mode_name = self.mode_names[bootstrap.mode]
        return f"bootstrap over {bootstrap.n_samples} {unit} along {mode_name}"

    def _apply_widening(self) -> Posterior:
        """Return the posterior with its standard deviations multiplied by ``widening``."""
        posterior = self.posterior
        if self.widening is None:
            return posterior
        factors = tuple(
            replace(q, std=q.std * ratio)
            for q, ratio in zip(posterior.factors, self.widening.factors, strict=True)
        )
        core = replace(posterior.core, std=posterior.core.std * self.widening.core)
        return replace(posterior, factors=factors, core=core)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the fitted tensor."""
        return tuple(len(factor.mean) for factor in self.posterior.factors)

    @property
    def mode_names(self) -> tuple[str, ...]:
        """The name of each mode: from the labels, or else made from its number."""
        if self.labels:
            return self.labels.names
        return tuple(map(unnamed, range(len(self.shape))))

    @property
    def smooth_modes(self) -> tuple[int, ...]:
        """The modes whose factors have the smooth prior."""
        factors = enumerate(self.posterior.factors)
        return tuple(mode for mode, q in factors if q.correlation_length is not None)

    @property
    def ranks_in_use(self) -> Ranks:
        """Each block's number of supported columns in each mode; zeros if it is switched off."""
        columns_by_mode = structure(self.posterior).columns
        counts_by_mode = [
            [int(is_supported[columns].sum()) for columns in block_columns]
            for is_supported, block_columns in zip(self.supported, columns_by_mode, strict=True)
        ]
        return tuple(zip(*counts_by_mode, strict=True))

    def selected(
        self,
        columns: Sequence[np.ndarray],
        scales: Sequence[np.ndarray] | None = None,
        unit: float = 1.0,
    ) -> Fit:
        """Return the fit with only these columns, in this order, and optionally rescaled.

        The arguments are those of ``posterior.select``. A fit with a bootstrap cannot be rescaled,
        because its refits would keep their old scale.
        """
        layout = structure(self.posterior)
        supported = tuple(
            is_supported[kept] for is_supported, kept in zip(self.supported, columns, strict=True)
        )
        return replace(
            self,
            posterior=select(self.posterior, columns, scales, unit),
            supported=supported,
            widening=self.widening and self.widening.of(columns[0]),
            bootstrap=self.bootstrap and self.bootstrap.select_columns(layout, columns),
        )

    def pruned(self) -> Fit:
        """Return the fit without its unsupported columns, and with that structure's ELBO.

        The empty model keeps one rank-one block, because TensorLy cannot hold none.
        """
        columns = []
        for is_supported in self.supported:
            if is_supported.any():
                columns.append(np.flatnonzero(is_supported))
            else:
                columns.append(np.array([0]))
        return replace(self.selected(columns), elbo=self.pruned_elbo)
