"""The Python code in the README and the manual runs, page by page."""

import re
from importlib.util import find_spec
from pathlib import Path

import pytest
import tensorly as tl

from tests.support import slow

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    if BLOCK.search(page.read_text(encoding="utf-8"))
]


@pytest.mark.filterwarnings("error::tensorly_pbtd.ConvergenceWarning")
@pytest.mark.parametrize("page", [PAGES[0], *map(slow, PAGES[1:])], ids=lambda page: page.name)
def test_code_runs(page, tmp_path, monkeypatch):
    import matplotlib.pyplot as plt

    plt.switch_backend("Agg")
    monkeypatch.chdir(tmp_path)
    blocks = BLOCK.findall(page.read_text(encoding="utf-8"))
    has_backends = find_spec("torch") and find_spec("jax")  # as in CI
    code = "\n".join(block for block in blocks if has_backends or "backend_context" not in block)
    with tl.backend_context("numpy"):
        exec(compile(code, page.name, "exec"), {})
    plt.close("all")
