"""One page about a fit, with its pictures inside it and no script."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape
from typing import Any

from .._version import __version__
from ._sections import list_conclusions, list_sections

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


def html_report(
    result: Any,
    tensor: Any,
    *,
    mask: Any = None,
    title: str = "Tensor decomposition",
    notes: Sequence[str] = (),
    call: str | None = None,
    group: Any = None,
    covariates: Any = None,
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
        A label for each sample, or the name of a coordinate, to colour and sort by. The groups
        are compared too.
    covariates : optional
        As in ``compare_groups``.

    Returns
    -------
    str
        The page, in ASCII. Its pictures are inside it, and all your text is shown as text.
    """
    notes = [notes] if isinstance(notes, str) else notes
    parts = [f'<p class="warning">{escape(note)}</p>' for note in dict.fromkeys(notes)]
    parts += list_sections(result, tensor, mask, group)
    parts += list_conclusions(result, group, covariates)
    if call is not None:
        parts.append(f"<h2>The call</h2><pre>{escape(call, False)}</pre>")
    page = _PAGE.format(title=escape(title), body="\n".join(parts), version=__version__)
    return page.encode("ascii", "xmlcharrefreplace").decode()
