"""One page about a fit, with its pictures inside it and no script."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from html import escape
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

from .._version import __version__
from ..data.sparse import NeedsFullTensor
from ..results.result import Result
from ..results.selection import RankSelection
from ._materials import has_maps, plot_materials
from ._overview import plot_overview
from ._predictions import plot_predictions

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


def _checks(fit: Result, tensor: Any, mask: Any) -> str:
    diagnosis = fit.diagnose(tensor, mask=mask)
    predictions = plot_predictions(fit, tensor, mask=mask)
    return diagnosis._repr_html_() + (
        _figure(diagnosis.plot(), _DIAGNOSIS) + _figure(predictions, _PREDICTIONS)
    )


def _unless_too_large(section: Callable[[], str]) -> str:
    try:
        return section()
    except (NeedsFullTensor, MemoryError) as error:  # the rest of the page is still of use
        return f"<p>This part could not be made: {escape(str(error))}</p>"


def _sections(result: Result | RankSelection, tensor: Any, mask: Any) -> Iterator[str]:
    fit = result.best if isinstance(result, RankSelection) else result
    yield f"<h2>Summary</h2>{fit._repr_html_()}"
    caption = _RESAMPLED_LOADINGS if fit._fit.bootstrap else _LOADINGS
    yield f"<h2>Loadings</h2>{_figure(plot_overview(fit), caption)}"
    if fit._fit.sum_to_one is None and has_maps(fit.block_ranks):
        yield _figure(plot_materials(fit), _MAPS)
    if isinstance(result, RankSelection):
        yield f"<h2>Choice of the rank</h2>{result._repr_html_()}"
        yield _figure(result.plot(), _SELECTION)
    yield f"<h2>Diagnostics</h2>{_unless_too_large(partial(_checks, fit, tensor, mask))}"


def html_report(
    result: Any,
    tensor: Any,
    *,
    mask: Any = None,
    title: str = "Tensor decomposition",
    notes: Sequence[str] = (),
    call: str | None = None,
) -> str:
    """One page with a fit's summary, loadings and checks, to send to a colleague.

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
    parts += _sections(result, tensor, mask)
    if call is not None:
        parts.append(f"<h2>The call</h2><pre>{escape(call, False)}</pre>")
    page = _PAGE.format(title=escape(title), body="\n".join(parts), version=__version__)
    return page.encode("ascii", "xmlcharrefreplace").decode()
