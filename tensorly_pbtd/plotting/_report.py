"""One page about a fit, with its pictures inside it and no script."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from html import escape
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from .._version import __version__
from ..data.sparse import NeedsFullTensor
from ..io.reading import Input
from ..results.amounts import find_peak_intensities, measure_blocks
from ..results.fit import Fit
from ..results.halves import refit_halves
from ..results.residuals import read_as_fitted, read_values
from ..results.result import Result
from ..results.selection import RankSelection
from ..results.summary import Table
from ..runtime.backends import to_host
from ..runtime.threads import single_thread
from ..search.settings import RESAMPLING
from ._maps import find_mapped_modes, plot_component_maps, plot_halves, plot_residual_maps
from ._materials import has_maps, plot_materials
from ._modes import Mode, read_modes
from ._overview import plot_overview
from ._predictions import plot_predictions
from ._scores import plot_scores
from ._view import View, view_of

_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>
body {{ font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }}
h1 {{ font-size: 1.6rem; }}
h2 {{ font-size: 1.2rem; margin-top: 2.2rem; border-bottom: 1px solid #ddd; }}
table {{ border-collapse: collapse; font-variant-numeric: tabular-nums; }}
th, td {{ padding: 0.2rem 0.8rem; text-align: right; border-bottom: 1px solid #e4e4e4; }}
.scores {{ max-height: 32rem; overflow: auto; }}
div:has(> table) {{ overflow-x: auto; }}
td, th {{ white-space: nowrap; }}
figure {{ margin: 1.2rem 0; break-inside: avoid; }}
img {{ max-width: 100%; max-height: 42rem; }}
figcaption, footer {{ color: #555; font-size: 0.9rem; }}
pre {{ background: #f4f4f4; padding: 0.8rem; white-space: pre-wrap; }}
.warning {{ background: #fff6e0; border-left: 4px solid #d89000; padding: 0.5rem 0.8rem; }}
</style>
</head>
<body>
<h1>{title}</h1>
{body}
<footer>Made with tensorly-pbtd {version}.</footer>
</body>
</html>
"""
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
_MOST_SCORES = 500
_SELECTION = "The evidence at each rank that was tried."


def _figure(figure: Figure, caption: str) -> str:
    try:
        figure.savefig(picture := io.BytesIO(), format="png", dpi=150)
    finally:
        plt.close(figure)
    source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
    return (
        f'<figure><img src="{source}" alt="{caption}"><figcaption>{caption}</figcaption></figure>'
    )


def _checks(fit: Result, tensor: Any, mask: Any, group: Any) -> str:
    diagnosis = fit.diagnose(tensor, mask=mask)
    predictions = plot_predictions(fit, tensor, mask=mask)
    return diagnosis._repr_html_() + (
        _figure(diagnosis.plot(group=group), _DIAGNOSIS) + _figure(predictions, _PREDICTIONS)
    )


def _map_residuals(fit: Result, given: Input, modes: Sequence[Mode]) -> str:
    expected = to_host(fit.predict())  # which refuses a tensor that is too large
    residuals = read_values(given) - expected
    return _figure(
        plot_residual_maps(residuals, *(find_mapped_modes(modes) or modes[-2:])), _RESIDUALS
    )


def _compare_halves(view: View, given: Input, modes: Sequence[Mode], split: int) -> str:
    assert view.fit is not None
    with single_thread():
        halves = refit_halves(view.fit, given, split)
    shared = [mode for mode in modes if mode.number != split]
    return _figure(plot_halves(view, halves, shared), _HALVES.format(escape(modes[split].name)))


def _tabulate_scores(view: View, samples: Mode) -> str:
    fit, used = view.fit, list(view.columns)
    assert fit is not None
    mean, std = (find_peak_intensities if view.is_cp else measure_blocks)(fit, 0)
    further = fit.labels.annotations_of(0) if fit.labels else {}
    rows = [
        [
            name,
            *(str(v[i]) for v in further.values()),
            *(f"{mean[i, t]:.4g} ± {std[i, t]:.2g}" for t in used),
        ]
        for i, name in enumerate(samples.texts()[:_MOST_SCORES])
    ]
    title = "Each component's peak intensity (Fmax)" if view.is_cp else "Each block's norm"
    units = "the data's units" if fit.likelihood.is_direct else "the units of the decomposition"
    notes = [f"in {units}, ± one standard deviation; error bars: {fit.kind_of_bars}"]
    if samples.length > _MOST_SCORES:
        notes.append(f"the first {_MOST_SCORES} of {samples.length:,}")
    table = Table(title, notes, [samples.name, *further, *map(view.name, used)], rows)
    return f'<div class="scores">{table.html()}</div>'


def _unless_too_large(section: Callable[[], str]) -> str:
    try:
        return section()
    except (NeedsFullTensor, MemoryError) as error:  # the rest of the page is still of use
        return f"<p>This part could not be made: {escape(str(error))}</p>"


def _show_components(fit: Result, view: View, modes: Sequence[Mode], group: Any) -> Iterator[str]:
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


def _choose_split(result: Result | RankSelection, fit: Fit) -> int | None:
    """Return the mode to take halves along, unless they would say nothing."""
    mode = 0 if fit.shape[0] >= RESAMPLING.least_samples else int(np.argmax(fit.shape))
    mode = (
        result.split
        if isinstance(result, RankSelection)
        else fit.bootstrap.mode
        if fit.bootstrap
        else mode
    )
    is_free = fit.supported[0].any() and fit.sum_to_one is None and len(fit.shape) > 2
    return (
        mode if is_free and fit.shape[mode] >= 2 * max(r[mode] for r in fit.ranks_in_use) else None
    )


def _sections(result: Result | RankSelection, tensor: Any, mask: Any, group: Any) -> Iterator[str]:
    fit = result.best if isinstance(result, RankSelection) else result
    view, record = view_of(fit, 0.95), fit._intact()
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


def html_report(
    result: Any,
    tensor: Any,
    *,
    mask: Any = None,
    title: str = "Tensor decomposition",
    notes: Sequence[str] = (),
    call: str | None = None,
    group: Any = None,
) -> str:
    """One page with a fit's summary, loadings, scores and checks, to send to a colleague.

    Parameters
    ----------
    result : result or RankSelection
        A selection adds its evidence to the page of its ``best`` fit.
    tensor, mask : array
        The data that were fitted.
    title : str
    notes : sequence of str
        Warnings to show at the top.
    call : str, optional
        The code that made the fit, to show at the end.
    group : sequence or str, optional
        A label for each sample, or the name of a coordinate, to colour and sort by.

    Returns
    -------
    str
        The page, in ASCII. Its pictures are inside it, and all your text is shown as text.
    """
    if not isinstance(result, Result | RankSelection):
        raise TypeError(
            "result must come from pbtd, pcp, ptucker or select_rank, but is a "
            f"{type(result).__name__}."
        )
    notes = [notes] if isinstance(notes, str) else notes
    parts = [f'<p class="warning">{escape(note)}</p>' for note in dict.fromkeys(notes)]
    parts += _sections(result, tensor, mask, group)
    if call is not None:
        parts.append(f"<h2>The call</h2><pre>{escape(call, False)}</pre>")
    page = _PAGE.format(title=escape(title), body="\n".join(parts), version=__version__)
    return page.encode("ascii", "xmlcharrefreplace").decode()
