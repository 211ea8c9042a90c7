"""What does not combine with what: the one table behind the errors and the manual."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

from ..data.sparse import NeedsFullTensor
from ..models.blocks.request import CombinationError, Draft
from ..parts.factors.family import Family
from ..parts.factors.smooth import can_be_smooth
from ..parts.likelihoods.poisson import Poisson
from ..parts.squared_error import MOST_PAIRED_ELEMENTS

#: An error's words for what a call has, by the mode that has it, or by None for the whole model.
Found = dict[int | None, str]


class Feature(NamedTuple):
    """Something that a call may have, with the manual's words for it."""

    words: str
    find: Callable[[Draft], Found]


class Conflict(NamedTuple):
    """A feature that is refused beside any of the others, in the same mode if both have one."""

    feature: Feature
    others: tuple[Feature, ...]
    reason: str
    remedy: str = "Leave one of them out."


def _feature(words: str, test: Callable[[Draft], object], text: str = "") -> Feature:
    """Return a feature of the whole model. ``text`` is for errors, and may show the draft ``d``."""
    text = text or words.replace("`", "")
    return Feature(words, lambda d: {None: text.format(d=d)} if test(d) else {})


def _likelihood(words: str, test: Callable[[Draft], object]) -> Feature:
    return _feature(words, test, "likelihood={d.choice.name!r}")


def _in_modes(words: str, modes: Callable[[Draft], Iterable[int]], text: str) -> Feature:
    return Feature(words, lambda d: {mode: text.format(mode) for mode in modes(d)})


def _describe(family: Family) -> str:
    return f"{family.name} {getattr(family, 'prior', 'constant')}".removesuffix(" constant")


def _factors(words: str, test: Callable[[Family], object]) -> Feature:
    def find(draft: Draft) -> Found:
        found = ((n, family) for n, family in enumerate(draft.families) if test(family))
        return {n: f"{_describe(family)!r} factors in mode {n}" for n, family in found}

    return Feature(words, find)


def _find_weights(draft: Draft) -> Found:
    name, groups = draft.choice
    if name != "gaussian":
        return {None: f"likelihood={name!r}"}
    if any(len(group) > 1 for group in groups):
        return {None: "noise with a tuple of modes"}
    if draft.likelihood.entrywise:
        return {None: "sigma"}
    return {}


def _is_additive(draft: Draft) -> bool:
    return not any(family.signed for family in draft.families)


def _has_negative_fixed(draft: Draft) -> bool:
    init = draft.request.init
    modes = draft.request.fixed_modes
    return not isinstance(init, str) and any(init.factors[mode].min() < 0 for mode in modes)


def _spectral_modes(draft: Draft) -> list[int]:
    if (mode := draft.request.spectral_mode) is None:
        return []
    return [mode]


def _concentrated_modes(draft: Draft) -> list[int]:
    matrices = enumerate(draft.request.priors.concentration or ())
    return [mode for mode, matrix in matrices if matrix is not None]


WEIGHTS = Feature("weights", _find_weights)
NOISE = _in_modes("`noise`", lambda d: sum(d.choice.groups, ()), "noise in mode {}")
SIGMA = _feature("`sigma`", lambda d: d.request.given.sigma is not None)
EXPOSURE = _feature("`exposure`", lambda d: d.request.given.exposure is not None)
CENTER = _feature("`center`", lambda d: d.request.center)
CENTER_ALONE = _in_modes(
    "`center` in one mode", lambda d: d.request.center * (len(d.request.center) == 1), "center"
)
SCALE = _feature("`scale`", lambda d: d.request.scale is not None)
SMOOTH = _in_modes("`smooth`", lambda d: d.smooth, "smooth")
SMOOTH_HOLES = _feature("`smooth` with missing entries", lambda d: d.smooth and d.has_holes)
OPEN_SMOOTH = _feature('`smooth="auto"`', lambda d: d.request.smooth is None, "smooth")
FIXED = _feature("`fixed_modes`", lambda d: d.request.fixed_modes)
NEGATIVE_FIXED = _feature("negative values in `fixed_modes`", _has_negative_fixed)
START = _feature("a decomposition as `init`", lambda d: not isinstance(d.request.init, str))
CONCENTRATION = _in_modes("`Priors.concentration`", _concentrated_modes, "Priors.concentration")
SUM_TO_ONE = _feature("`sum_to_one`", lambda d: d.request.spectral_mode is not None)
SPECTRA = _in_modes("the mode of `sum_to_one`", _spectral_modes, "sum_to_one")
SAMPLING = _feature(
    '`inference="sampling"`', lambda d: d.request.inference == "sampling", "inference='sampling'"
)
OPEN_RANK = _feature('`rank="auto"`', lambda d: d.request.limits.ranks is None, "rank='auto'")
CHOSEN_RANK = _feature("choosing a stable rank", lambda d: d.request.chooses_rank)
LARGE_CORE = _feature(
    f"more than {MOST_PAIRED_ELEMENTS:,} core elements",
    lambda d: sum(map(math.prod, d.request.limits.ranks or ())) > MOST_PAIRED_ELEMENTS,
)
SPARSE = _feature("a large sparse tensor", lambda d: d.request.given.is_sparse)

NO_NOISE_LEVEL = _likelihood("counts and binary values", lambda d: not d.likelihood.has_scale)
NOT_COUNTS = _likelihood(
    "any likelihood but those for counts", lambda d: not issubclass(d.likelihood, Poisson)
)
RATES = _likelihood(
    "counts with non-negative factors",
    lambda d: issubclass(d.likelihood, Poisson) and _is_additive(d),
)
BERNOULLI = _likelihood('`"bernoulli"`', lambda d: d.choice.name == "bernoulli")
POWER = _likelihood('`"power"`', lambda d: d.choice.name == "power")
ADDITIVE = _feature(
    "a wholly non-negative model",
    lambda d: _is_additive(d) and (d.request.limits.is_cp or d.request.nonnegative_core),
)
ORTHONORMAL = _factors('`"orthonormal"` or `"orthogonal"` factors', lambda f: f.orthonormal)
ROWWISE = _factors("factors that are not orthonormal", lambda f: not f.orthonormal)
NONNEGATIVE = _factors("non-negative factors", lambda f: not f.signed)
SIGNED = _factors("factors with both signs", lambda f: f.signed)
ROUGH = _factors(
    'factors but `"normal"` or `"nonneg"`, alone or with `"scale"` or `"ard"`',
    lambda f: not can_be_smooth(f),
)


def _likelihoods_but(*names: str) -> Feature:
    words = f"""any likelihood but `"{'"` and `"'.join(names)}"`"""
    return _feature(
        words, lambda d: d.request.choice.name not in names, "likelihood={d.request.choice.name!r}"
    )


_USE_ROWWISE = "Use 'normal' or 'nonneg' there."
_EVEN_ROWS = "their posterior needs rows of equal weight"
CONFLICTS = (
    Conflict(
        SPARSE,
        (
            NOISE,
            SMOOTH,
            OPEN_SMOOTH,
            CENTER,
            SCALE,
            SUM_TO_ONE,
            SAMPLING,
            _likelihoods_but("gaussian", "poisson"),
            _feature(
                '`"poisson"` with other factors than `"nonneg"`',
                lambda d: (
                    d.choice.name == "poisson" and set(map(_describe, d.families)) != {"nonneg"}
                ),
                "likelihood='poisson' with other factors than 'nonneg'",
            ),
            _feature(
                'missing entries with `"orthogonal"` factors or `Priors.concentration`',
                lambda d: (
                    d.request.given.array.fill != 0
                    and (_concentrated_modes(d) or any(f.orthogonal for f in d.families))
                ),
                "An orthogonal factor with missing entries",
            ),
        ),
        "these need the full tensor",
    ),
    Conflict(
        SUM_TO_ONE,
        (CENTER, SCALE, SMOOTH, OPEN_SMOOTH, _likelihoods_but("gaussian", "student")),
        "the spectra are found among the pixels as they are",
    ),
    Conflict(SUM_TO_ONE, (FIXED,), "the spectra of init are held without it"),
    Conflict(SPECTRA, (SIGNED,), "it needs non-negative spectra", "Use 'nonneg' there."),
    Conflict(NO_NOISE_LEVEL, (NOISE, SIGMA), "there is no noise level"),
    Conflict(NO_NOISE_LEVEL, (CENTER, SCALE), "the values would no longer be counts"),
    Conflict(
        EXPOSURE,
        (NOT_COUNTS,),
        "it multiplies a rate",
        "Use 'poisson', 'negative_binomial' or 'auto'.",
    ),
    Conflict(WEIGHTS, (ORTHONORMAL,), _EVEN_ROWS, _USE_ROWWISE),
    Conflict(NOISE, (ORTHONORMAL,), _EVEN_ROWS, _USE_ROWWISE),
    Conflict(WEIGHTS, (LARGE_CORE,), "all pairs of elements are formed", "Lower the rank."),
    Conflict(SMOOTH, (ROUGH,), "only those have a smooth prior", _USE_ROWWISE),
    Conflict(
        SMOOTH_HOLES,
        (ORTHONORMAL, LARGE_CORE),
        "the holes must be integrated out",
        "Use 'normal' or 'nonneg' factors, and a small core.",
    ),
    Conflict(CHOSEN_RANK, (START, FIXED, CONCENTRATION), "these fix the rank"),
    Conflict(OPEN_RANK, (FIXED, CONCENTRATION), "these fix the columns", "Give a rank."),
    Conflict(CONCENTRATION, (ROWWISE,), "it is a prior on orthonormal columns"),
    Conflict(
        BERNOULLI,
        (ADDITIVE,),
        "the log odds could not be negative",
        "Leave the constraint out in one mode.",
    ),
    Conflict(
        RATES,
        (NEGATIVE_FIXED,),
        "the rate could be negative",
        "Leave the constraints out for a logarithmic link.",
    ),
    Conflict(POWER, (CENTER,), "it takes away the mean that the variance follows"),
    Conflict(
        CENTER_ALONE,
        (NONNEGATIVE,),
        "that mode's columns sum to zero",
        "Constrain only the other modes.",
    ),
    Conflict(
        _factors('`"unimodal"` factors', lambda f: f.ordered),
        (SAMPLING, SUM_TO_ONE),
        "the constraint is on the means that a variational fit learns",
    ),
    Conflict(SCALE, (SIGMA,), "both set each entry's weight"),
)


def refuse_conflicts(draft: Draft) -> None:
    """Raise an error that names the first two of the draft's features that do not combine."""
    for conflict in CONFLICTS:
        for mode, one in conflict.feature.find(draft).items():
            for other_mode, other in (
                item for f in conflict.others for item in f.find(draft).items()
            ):
                if conflict.feature is SPARSE:
                    raise NeedsFullTensor.of(other)
                if None in (mode, other_mode) or mode == other_mode:
                    raise CombinationError(
                        f"{one} does not combine with {other}: {conflict.reason}. {conflict.remedy}"
                    )


def format_conflicts() -> str:
    """Return the table as the manual shows it."""
    rows = [
        f"| {row.feature.words} | {'; '.join(other.words for other in row.others)} | {row.reason} |"
        for row in CONFLICTS
    ]
    return "\n".join(["| This | With | Because |", "|---|---|---|", *rows])
