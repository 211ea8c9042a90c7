"""A scikit-learn transformer. It needs scikit-learn."""

from __future__ import annotations

from typing import Any, Self, get_args

import numpy as np
import tensorly as tl

try:
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.utils import check_array
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "TensorTransformer needs scikit-learn 1.6 or later. Run: pip install -U scikit-learn"
    ) from error

from .api.functions import FUNCTIONS
from .api.options import Kind
from .io.as_fitted import align_with_fit
from .io.reading import Input, read
from .io.stacking import Gathered, gather
from .io.tables import is_table
from .results.new_slices import Scores, rebuilt, scores
from .results.posterior import mean_terms
from .runtime.backends import backend_of, to_host
from .runtime.threads import single_thread
from .structure.checks import as_choice
from .structure.gram import GramForm

__all__ = ["TensorTransformer"]

#: ``score`` hides each of this many parts of a sample in turn.
_FOLDS = 4


class TensorTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Samples along the first mode in, their scores out.

    The scores carry the data's units, as those of PCA do: they are the first mode's loadings times
    the weights. NaN is missing. Arrays come back as NumPy's, whatever TensorLy's backend is.

    Parameters
    ----------
    model : "cp", "tucker" or "btd"
    rank
        As for :func:`~tensorly_pbtd.pcp`, :func:`~tensorly_pbtd.ptucker` or
        :func:`~tensorly_pbtd.pbtd`. So are the other parameters.

    Attributes
    ----------
    decomposition_ : CPResult or BTDResult
    n_components_ : int
        The number of scores.

    Examples
    --------
    >>> from tensorly_pbtd import random_btd
    >>> from tensorly_pbtd.sklearn import TensorTransformer
    >>> X, truth = random_btd((30, 10, 8), 1, n_blocks=2, snr_db=20, random_state=0)
    >>> TensorTransformer(random_state=0).fit(X[:25]).transform(X[25:]).shape
    (5, 2)
    """

    def __init__(
        self,
        model: Kind = "cp",
        rank: Any = "auto",
        *,
        n_blocks: int | None = None,
        max_rank: Any = None,
        constraints: Any = None,
        nonnegative_core: bool = False,
        noise: Any = "homoscedastic",
        likelihood: str = "gaussian",
        smooth: Any = None,
        center: int | str | tuple[int | str, ...] | None = None,
        scale: int | str | None = None,
        core_prior: str = "sparse",
        priors: Any = None,
        init: str = "auto",
        n_init: int | None = None,
        n_iter_max: int = 10_000,
        tol: float = 1e-6,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.model = model
        self.rank = rank
        self.n_blocks = n_blocks
        self.max_rank = max_rank
        self.constraints = constraints
        self.nonnegative_core = nonnegative_core
        self.noise = noise
        self.likelihood = likelihood
        self.smooth = smooth
        self.center = center
        self.scale = scale
        self.core_prior = core_prior
        self.priors = priors
        self.init = init
        self.n_init = n_init
        self.n_iter_max = n_iter_max
        self.tol = tol
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _checked(self, X: Any, reset: bool) -> Gathered:
        """With the labels and the mask that scikit-learn's own check would drop."""
        labels = None
        if not is_table(X):
            gathered = gather(X, "X")
            X = gathered.array
            labels = gathered.labels
        if np.ma.isMaskedArray(X):
            X = np.ma.filled(X.astype(np.result_type(X.dtype, np.float32)), np.nan)
        X = X if backend_of(X) == "numpy" else to_host(X)
        options = {"allow_nd": True, "ensure_all_finite": "allow-nan"}
        array = validate_data(self, X, reset=reset, dtype=[np.float64, np.float32], **options)
        return Gathered(array, labels)

    def _options(self) -> dict[str, Any]:
        function = FUNCTIONS[as_choice(self.model, get_args(Kind), "model")]
        options = {k: v for k, v in self.get_params().items() if k not in ("model", "rank")}
        for name in set(options) - set(function.__kwdefaults__ or ()):
            if options.pop(name):
                raise ValueError(f"{name} does not apply to model={self.model!r}. Leave it out.")
        return options

    def fit(self, X: Any, y: Any = None) -> Self:
        """Decompose ``X``, whose first mode holds the samples. ``y`` is not used."""
        options = self._options()
        data = self._checked(X, reset=True)
        with tl.backend_context("numpy", local_threadsafe=True):
            self.decomposition_ = FUNCTIONS[self.model](data, self.rank, **options)
        terms = mean_terms(self.decomposition_._fit.posterior)
        gram_form = GramForm(terms.structure, [u.T @ u for u in terms.factors])
        self._weights = np.sqrt(np.maximum(gram_form.rows(0, terms.core).diagonal(), 0))
        self.n_components_ = self._n_features_out = len(self._weights)
        self.n_iter_ = self.decomposition_.n_iter
        return self

    def _samples(self, X: Any) -> Input:
        check_is_fitted(self)
        fit = self.decomposition_._fit
        data = self._checked(X, reset=False)
        if data.array.shape[1:] != fit.shape[1:]:
            raise ValueError(
                f"X has samples of shape {data.array.shape[1:]}, but the fitted ones have "
                f"{fit.shape[1:]}."
            )
        return align_with_fit(read(data), fit.labels, free=0)

    def _scores(self, samples: Input) -> Scores:
        with single_thread():
            return scores(self.decomposition_._fit, samples, 0)

    def transform(self, X: Any) -> np.ndarray:
        """A row of scores for each sample. Nothing is refitted."""
        samples = self._samples(X)
        return (self._scores(samples).mean * self._weights).astype(samples.array.dtype)

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The samples that have these scores, in the data's units."""
        check_is_fitted(self)
        fit = self.decomposition_._fit
        X = check_array(X)
        if X.shape[1] != self.n_components_:
            raise ValueError(f"X has {X.shape[1]} scores a sample, not {self.n_components_}.")
        if (steps := fit.preprocessing) and (
            0 not in (steps.centred_modes or (0,)) or steps.scale == 0
        ):
            raise ValueError(
                "With this center or scale each sample has an offset or a spread of its own, which "
                "its scores do not hold. Centre across the samples, and scale another mode."
            )
        return rebuilt(fit, X / np.where(self._weights > 0, self._weights, np.inf), 0, steps)

    def score(self, X: Any, y: Any = None) -> float:
        """The share of the samples' sum of squares that is predicted, at most one.

        Each entry is predicted from scores that were found without it, so a higher rank does not
        win by itself. ``y`` is not used.
        """
        samples = self._samples(X)
        fit = self.decomposition_._fit
        values = samples.array
        # Alike for all samples, so that the score does not depend on their order.
        folds = np.random.default_rng(0).permutation(values[0].size).reshape(values.shape[1:])
        errors = 0.0
        for fold in range(min(_FOLDS, folds.size)):
            hidden = folds % _FOLDS == fold
            found = self._scores(read(values, ~hidden))
            errors += np.nansum((values - rebuilt(fit, found.mean, 0, found.steps))[:, hidden] ** 2)
        return float(1 - errors / (np.nansum(np.square(values, dtype=float)) or 1.0))
