"""One page about a fit, with its pictures inside it and no script."""

from __future__ import annotations

import base64
import io
import shlex
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

from tensorly_pbtd import __version__
from tensorly_pbtd.interchange import html_of

from ..matfile.atomic import replacing
from .pictures import write_figure
from .reading import Input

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
_LOADINGS = "The loadings of each mode. Bands and bars are 95% credible intervals."
_DIAGNOSIS = (
    "What each part of the model explains, and the slices of the first mode. A slice high up is "
    "fitted badly, and one far to the right pulls the model towards itself."
)
_PREDICTIONS = "Some observed entries against the model. Points near the diagonal are fitted well."
_SELECTION = "The evidence at each rank that was tried."


def _figure(figure: Any, caption: str) -> str:
    write_figure(figure, picture := io.BytesIO(), "png")
    source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
    return (
        f'<figure><img src="{source}" alt="{caption}"><figcaption>{caption}</figcaption></figure>'
    )


@dataclass(frozen=True)
class Report:
    """``selection`` is the evidence for a stable rank. ``words`` are the command's arguments."""

    given: Input
    fit: Any
    selection: Any | None
    warnings: Sequence[str]
    words: Sequence[str]

    def _diagnostics(self) -> str:
        diagnosis = self.fit.diagnose(self.given.data)
        return html_of(diagnosis) + _figure(diagnosis.plot(), _DIAGNOSIS)

    def _predictions(self) -> str:
        from tensorly_pbtd.plotting import plot_predictions

        return _figure(plot_predictions(self.fit, self.given.data), _PREDICTIONS)

    @staticmethod
    def _unless_refused(section: Callable[[], str]) -> str:
        try:
            return section()
        except (ValueError, MemoryError) as error:  # the rest of the page is still of use
            return f"<p>This part could not be made: {escape(str(error))}</p>"

    def _sections(self) -> Iterator[str]:
        for warning in dict.fromkeys(self.warnings):
            yield f'<p class="warning">{escape(warning)}</p>'
        yield f"<h2>Summary</h2>{html_of(self.fit)}"
        yield f"<h2>Loadings</h2>{_figure(self.fit.plot(), _LOADINGS)}"
        if self.selection is not None:
            yield f"<h2>Choice of the rank</h2>{html_of(self.selection)}"
            yield _figure(self.selection.plot(), _SELECTION)
        yield f"<h2>Diagnostics</h2>{self._unless_refused(self._diagnostics)}"
        yield self._unless_refused(self._predictions)
        yield f"<h2>The call</h2><pre>{escape(shlex.join(['pbtd', *self.words]), False)}</pre>"

    def write(self, path: str, name: str) -> None:
        title, body = escape(f"Decomposition of {name}"), "\n".join(self._sections())
        page = _PAGE.format(title=title, body=body, version=__version__)
        with replacing(path) as file:
            file.write(page.encode("utf-8", "replace"))
