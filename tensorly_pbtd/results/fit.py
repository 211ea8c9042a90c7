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
    """How well the Gibbs chains mixed, for the noise and for entries of the signal.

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
    """How far the search's starts agreed. One start of many, or a small gap, is a reason for doubt.

    Attributes
    ----------
    n_starts, n_agreed : int
        The starts that were made, and those that led to this fit. The search stops at a start that
        leaves only noise.
    runner_up : tuple of tuples, or None
        With ``rank="auto"``, the block ranks of the best other structure that was tried.
    gap : float or None
        The nats by which that one scored lower.
    """

    n_starts: int
    n_agreed: int
    runner_up: Ranks | None = None
    gap: float | None = None


@dataclass(frozen=True, eq=False)
class FittedLikelihood:
    """How the data scatter about the model, beyond the precisions in the posterior.

    Attributes
    ----------
    link : ``"identity"``, ``"log"`` or ``"logit"``
    parameters : in the data's units
    sigma : the given standard deviations, broadcastable; None if there were none, or on disk
    sigma_unit : the ``sigma`` of an entry for which the precisions hold as they are
    chosen : ``likelihood="auto"`` chose it
    advice : what to try, where the residuals contradict it
    exposure : the given factors on the rates, broadcastable
    ceiling : under a log link, about the largest rate that the data showed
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
        return LIKELIHOODS[self.name](additive=self.link == "identity", ceiling=self.ceiling)


@dataclass(frozen=True)
class Misfit:
    """How well the fitted slices of one mode fit, as a yardstick for new ones.

    Attributes
    ----------
    typical : the median of their mean squared residuals
    spread : the standard deviation of those figures' logarithms, beyond what chance gives
    count : the slices that this rests on
    """

    mode: int
    typical: float
    spread: float
    count: int


#: The default, which a result pickled without the field finds on its class.
PLAIN = FittedLikelihood()


@dataclass(frozen=True, eq=False)
class Widening:
    """How many times the trade-offs between CP components widen each standard deviation.

    They cancel in the signal, whose variance therefore needs the posterior without them.
    """

    factors: tuple[np.ndarray, ...]
    core: np.ndarray

    def of(self, components: np.ndarray) -> Widening:
        factors = tuple(np.ascontiguousarray(ratio[:, components]) for ratio in self.factors)
        return Widening(factors, self.core[components])


@dataclass(frozen=True, eq=False)
class Fit:
    """``model`` is ``"btd"``, ``"cp"`` or ``"tucker"``. ``supported`` marks each mode's columns.

    ``narrowness`` says how many times too narrow the model's error bars are, if that is much.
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

    @property
    def terms(self) -> Terms:
        """The posterior means."""
        return mean_terms(self.posterior)

    @property
    def marginals(self) -> Posterior:
        """The posterior with the standard deviations that users see."""
        posterior = self._with_trade_offs()
        if self.bootstrap is None:
            return posterior
        return self.bootstrap.widen(posterior)

    @property
    def kind_of_bars(self) -> str:
        """Where the error bars come from, in words."""
        if (refits := self.bootstrap) is None:
            return "the model's"
        unit = "runs of slices" if refits.are_runs else "samples"
        return f"bootstrap over {refits.n_samples} {unit} along {self.mode_names[refits.mode]}"

    def _with_trade_offs(self) -> Posterior:
        if self.widening is None:
            return self.posterior
        core = self.posterior.core
        ratios = zip(self.posterior.factors, self.widening.factors, strict=True)
        std = core.std * self.widening.core
        return replace(
            self.posterior,
            factors=tuple(replace(q, std=q.std * ratio) for q, ratio in ratios),
            core=replace(core, std=std),
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(factor.mean) for factor in self.posterior.factors)

    @property
    def mode_names(self) -> tuple[str, ...]:
        if self.labels:
            return self.labels.names
        return tuple(map(unnamed, range(len(self.shape))))

    @property
    def smooth_modes(self) -> tuple[int, ...]:
        factors = enumerate(self.posterior.factors)
        return tuple(mode for mode, q in factors if q.correlation_length is not None)

    @property
    def ranks_in_use(self) -> Ranks:
        """For every block, with zeros for one that is switched off."""
        columns = structure(self.posterior).columns
        counts = [
            [int(on[at].sum()) for at in slices]
            for on, slices in zip(self.supported, columns, strict=True)
        ]
        return tuple(zip(*counts, strict=True))

    def selected(
        self,
        columns: Sequence[np.ndarray],
        scales: Sequence[np.ndarray] | None = None,
        unit: float = 1.0,
    ) -> Fit:
        """As ``select`` for the posterior. A fit with a bootstrap cannot be rescaled."""
        layout = structure(self.posterior)
        return replace(
            self,
            posterior=select(self.posterior, columns, scales, unit),
            supported=tuple(on[kept] for on, kept in zip(self.supported, columns, strict=True)),
            widening=self.widening and self.widening.of(columns[0]),
            bootstrap=self.bootstrap and self.bootstrap.select_columns(layout, columns),
        )

    def pruned(self) -> Fit:
        """The empty model keeps one rank-one block, because TensorLy cannot hold none."""
        columns = [np.flatnonzero(on) if on.any() else np.array([0]) for on in self.supported]
        return replace(
            self.selected(columns),
            elbo=self.pruned_elbo,
        )
