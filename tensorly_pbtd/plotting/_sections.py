"""The sections of the report, for each kind of result."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from html import escape
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from ..data.sparse import NeedsFullTensor
from ..io.groups import read_groups
from ..io.reading import Input
from ..models.blocks.result import BlockResult
from ..models.coupled.result import CoupledResult
from ..models.parafac2.result import Parafac2Result
from ..models.samples import ENOUGH_SAMPLES
from ..results.amounts import find_peak_intensities, measure_blocks
from ..results.fit import Fit
from ..results.residuals import read_as_fitted, read_values
from ..results.selection import RankSelection
from ..results.summary import Table
from ..runtime.backends import to_host
from ..runtime.threads import single_thread
from ..tasks.groups.comparison import compare_scores
from ..tasks.halves import refit_even_and_odd
from ._conclusions import plot_groups
from ._maps import find_mapped_modes, plot_component_maps, plot_halves, plot_residual_maps
from ._materials import has_maps, plot_materials
from ._modes import Mode, read_modes
from ._overview import plot_overview
from ._predictions import plot_predictions
from ._scores import plot_scores
from ._view import View, view_of, view_of_fit

_LOADINGS = (
    "The loadings of each mode. Bands and bars are 95% credible intervals. They assume that the "
    "model is right and the noise independent."
)
_RESAMPLED_LOADINGS = (
    "The loadings of each mode. Bands and bars are 95% bootstrap intervals, from refits to "
    "resampled slices."
)
_MAPS = "Each block as a profile times a map."
_DIAGNOSIS = (
    "What each part of the model explains, and the slices of the first mode. A slice high up is "
    "fitted badly, and one far to the right pulls the model towards itself."
)
_PREDICTIONS = (
    "Some of the fitted entries against the model, each with its interval for a measurement. "
    "This checks the noise level. It does not check the intervals of the loadings."
)
_COMPONENT_MAPS = "Each component over the two numeric axes, in the sample where it is strongest."
_SCORES = "The samples, by their scores on the first two components."
_RESIDUALS = (
    "The data less the model, over all samples. Noise has no pattern. Ridges or blobs are scatter, "
    "or a component that the model lacks."
)
_HALVES = (
    "Two refits, to the even and to the odd slices along {}: solid and dashed lines, or rings and "
    "crosses. A component that is real is the same in both."
)
_SHARES = (
    "A share is a part of the components' summed squares, so the shares add up to 100%. The "
    "variation under Diagnostics is a part of the data's squares instead, and is lower where "
    "components overlap."
)
_EXPLAINED = "A component with a share in several data sets is one that they have in common."
_PROFILES = "Each run has its own profile of a component. All runs share the loadings."
_GROUPS = "Each sample's scores, and each group's mean. The samples are taken for independent."
_MOST_SCORES = 500
_TOP_FEATURES = 10
_SELECTION = "The evidence at each rank that was tried. The bars show the ranks' probabilities."


def _figure(figure: Figure, caption: str) -> str:
    try:
        figure.savefig(picture := io.BytesIO(), format="png", dpi=150)
    finally:
        plt.close(figure)
    source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
    return (
        f'<figure><img src="{source}" alt="{caption}"><figcaption>{caption}</figcaption></figure>'
    )


def _checks(fit: BlockResult, tensor: Any, mask: Any, group: Any) -> str:
    diagnosis = fit.diagnose(tensor, mask=mask)
    predictions = plot_predictions(fit, tensor, mask=mask)
    return diagnosis._repr_html_() + (
        _figure(diagnosis.plot(group=group), _DIAGNOSIS) + _figure(predictions, _PREDICTIONS)
    )


def _map_residuals(fit: BlockResult, given: Input, modes: Sequence[Mode]) -> str:
    expected = to_host(fit.predict())  # which refuses a tensor that is too large
    residuals = read_values(given) - expected
    return _figure(
        plot_residual_maps(residuals, *(find_mapped_modes(modes) or modes[-2:])), _RESIDUALS
    )


def _compare_halves(view: View, given: Input, modes: Sequence[Mode], split: int) -> str:
    assert view.fit is not None
    with single_thread():
        halves = refit_even_and_odd(view.fit, given, split)
    shared = [mode for mode in modes if mode.number != split]
    return _figure(plot_halves(view, halves, shared), _HALVES.format(escape(modes[split].name)))


def _tabulate_scores(view: View, samples: Mode) -> str:
    fit = view.fit
    used = list(view.columns)
    assert fit is not None
    mean, std = (find_peak_intensities if view.is_cp else measure_blocks)(fit, 0)
    further = fit.labels.annotations_of(0) if fit.labels else {}
    title = "Each component's peak intensity (Fmax)" if view.is_cp else "Each block's norm"
    units = "the data's units" if fit.likelihood.is_direct else "the units of the decomposition"
    return _tabulate(
        f"{title}, in {units}", samples, further, (mean, std), {t: view.name(t) for t in used}, fit
    )


def _tabulate(
    title: str,
    samples: Mode,
    further: Mapping[str, Any],
    moments: tuple[Any, Any],
    names: Mapping[int, str],
    fit: Fit,
) -> str:
    mean, std = moments
    rows = [
        [
            name,
            *(str(v[i]) for v in further.values()),
            *(f"{mean[i, t]:.4g} ± {std[i, t]:.2g}" for t in names),
        ]
        for i, name in enumerate(samples.texts()[:_MOST_SCORES])
    ]
    notes = [f"± one standard deviation; error bars: {fit.kind_of_bars}"]
    if samples.length > _MOST_SCORES:
        notes.append(f"the first {_MOST_SCORES} of {samples.length:,}")
    table = Table(title, notes, [samples.name, *further, *names.values()], rows)
    return f'<div class="scores">{table.html()}</div>'


def _unless_too_large(section: Callable[[], str]) -> str:
    try:
        return section()
    except (NeedsFullTensor, MemoryError) as error:  # the rest of the page is still of use
        return f"<p>This part could not be made: {escape(str(error))}</p>"


def _show_components(
    fit: BlockResult, view: View, modes: Sequence[Mode], group: Any
) -> Iterator[str]:
    caption = _RESAMPLED_LOADINGS if fit._fit.bootstrap else _LOADINGS
    yield f"<h2>Loadings</h2>{_figure(plot_overview(fit, group=group), caption)}"
    if not view.columns:
        return
    if has_maps(fit.block_ranks):
        yield "" if fit._fit.sum_to_one is not None else _figure(plot_materials(fit), _MAPS)
    elif mapped := find_mapped_modes(modes):
        yield _figure(plot_component_maps(view, *mapped), _COMPONENT_MAPS)
    if fit._fit.sum_to_one is None:
        yield f"<h2>Scores</h2>{_tabulate_scores(view, modes[0])}"
        if len(used := np.flatnonzero(fit._fit.supported[0]).tolist()) > 1:
            yield _figure(plot_scores(fit, (used[0], used[1]), group=group), _SCORES)


def _choose_split(result: BlockResult | RankSelection, fit: Fit) -> int | None:
    """Return the mode to take halves along, unless they would say nothing."""
    mode = 0 if fit.shape[0] >= ENOUGH_SAMPLES else int(np.argmax(fit.shape))
    mode = (
        result.split
        if isinstance(result, RankSelection)
        else fit.bootstrap.mode
        if fit.bootstrap
        else mode
    )
    is_free = fit.supported[0].any() and fit.sum_to_one is None and len(fit.shape) > 2
    if is_free and fit.shape[mode] >= 2 * max(r[mode] for r in fit.ranks_in_use):
        return mode
    return None


def _list_plain(
    result: BlockResult | RankSelection, tensor: Any, mask: Any, group: Any
) -> Iterator[str]:
    fit = result.best if isinstance(result, RankSelection) else result
    view = view_of(fit, 0.95)
    record = fit._intact()
    modes = read_modes(view, None, None)
    yield f"<h2>Summary</h2>{fit._repr_html_()}<p>{_SHARES}</p>"
    yield from _show_components(fit, view, modes, group)
    if isinstance(result, RankSelection):
        yield f"<h2>Choice of the rank</h2>{result._repr_html_()}"
        yield _figure(result.plot(), _SELECTION)
    yield f"<h2>Diagnostics</h2>{_unless_too_large(partial(_checks, fit, tensor, mask, group))}"
    given = read_as_fitted(record, tensor, mask)
    yield _unless_too_large(partial(_map_residuals, fit, given, modes))
    if (split := _choose_split(result, record)) is not None:
        yield _unless_too_large(partial(_compare_halves, view, given, modes, split))


def _list_coupled(result: CoupledResult, tensors: Any, mask: Any, group: Any) -> Iterator[str]:
    fit = result._fit
    table = result._fit.tabulate_scores()
    yield f"<h2>Summary</h2>{result._repr_html_()}{_figure(result.plot(), _EXPLAINED)}"
    samples = Mode(0, table.name, len(table.labels), table.labels)
    names = {int(r): f"component {r}" for r in np.flatnonzero(fit.active.any(1))}
    yield "<h2>Scores</h2>"
    yield _tabulate(
        "Each sample's scores", samples, table.annotations, fit.gather_scores(), names, fit.fits[0]
    )
    if group is not None and not isinstance(group, str):
        group = read_groups(group, "group", fit.gather_labels(), 0, fit.n_samples)
    elif group is not None and group not in table.annotations:
        raise ValueError(f"group is {group!r}, but the samples have {list(table.annotations)}.")
    given = result._split(tensors, "tensor")
    masks = result._split(mask, "mask")
    for (name, own), title, rows in zip(
        result.items(), result._list_titles(), fit.rows, strict=True
    ):
        labels = (
            None
            if group is None
            else (table.annotations[group] if isinstance(group, str) else group)[rows]
        )
        caption = _RESAMPLED_LOADINGS if own._fit.bootstrap else _LOADINGS
        yield f"<h2>{escape(title)}</h2>{_figure(plot_overview(own, group=labels), caption)}"
        if name in given:
            yield _checks(own, given[name], masks.get(name), None)


def _list_parafac2(result: Parafac2Result, slices: Any, mask: Any, group: Any) -> Iterator[str]:
    record = result._intact()
    diagnosis = result.diagnose(slices, mask=mask)
    fit = record.projected
    view = view_of_fit(fit, None)
    yield f"<h2>Summary</h2>{result._repr_html_()}<p>{_SHARES}</p>"
    yield f"<h2>Profiles</h2>{_figure(result.plot(group=group), _PROFILES)}<h2>Areas</h2>"
    further = fit.labels.annotations_of(0) if fit.labels else {}
    names = {t: view.name(t) for t in view.columns}
    runs = read_modes(view, None, None)[0]
    yield _tabulate(
        "Each component's sum over each run", runs, further, record.measure_areas(), names, fit
    )
    yield f"<h2>Diagnostics</h2>{diagnosis._repr_html_()}"
    yield _figure(diagnosis.plot(group=group), _DIAGNOSIS)


def list_sections(result: Any, tensor: Any, mask: Any, group: Any) -> Iterator[str]:
    if isinstance(result, CoupledResult):
        return _list_coupled(result, tensor, mask, group)
    if isinstance(result, Parafac2Result):
        return _list_parafac2(result, tensor, mask, group)
    if isinstance(result, BlockResult | RankSelection):
        return _list_plain(result, tensor, mask, group)
    raise TypeError(
        "result must come from pbtd, pcp, ptucker, pcoupled, pparafac2 or select_rank, but is a "
        f"{type(result).__name__}."
    )


def list_conclusions(result: Any, group: Any, covariates: Any) -> Iterator[str]:
    """Yield what the components are made of, and how they differ between any groups."""
    fit = result.best if isinstance(result, RankSelection) else result
    if tables := [own.tabulate().html() for own in fit._find_named_features(_TOP_FEATURES)]:
        yield "<h2>What the components are made of</h2>"
        yield from (f'<div class="scores">{table}</div>' for table in tables)
    if group is None:
        return
    yield "<h2>Groups</h2>"
    try:
        comparison = compare_scores(fit._intact(), group, covariates, 0.95)
    except ValueError as error:  # groups that cannot be tested still colour the rest of the page
        yield f"<p>The groups could not be compared: {escape(str(error))}</p>"
    else:
        yield comparison._repr_html_() + _figure(plot_groups(comparison), _GROUPS)
