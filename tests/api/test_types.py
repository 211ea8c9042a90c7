"""The public signatures tell a type checker, and so an editor, what they take and give."""

import inspect
from pathlib import Path

import pytest

from tensorly_pbtd import btd, pbtd, pcp, ptucker
from tensorly_pbtd.api import options

PROGRAM = """
import numpy as np
from tensorly_pbtd import PCP, pbtd, pcp

X = np.ones((3, 3, 3))
reveal_type(pcp(X))
reveal_type(pbtd(X, [(2, 2, 1)], noise=[0], return_errors=True))
reveal_type(PCP(2).fit(X).decomposition_)
pcp(X, core_prior="sprase")
"""


@pytest.mark.parametrize(
    ("function", "keywords"),
    [
        (pbtd, options.BlockTermKeywords),
        (pcp, options.CPKeywords),
        (ptucker, options.TuckerKeywords),
        (btd, options.LeastSquaresKeywords),
    ],
)
def test_the_overloads_have_every_argument(function, keywords):
    named = set(inspect.signature(function).parameters) - {"tensor", "rank", "return_errors"}
    assert named == set(keywords.__annotations__)


@pytest.mark.slow
def test_mypy_knows_the_results_and_catches_a_misspelt_choice(tmp_path, monkeypatch):
    api = pytest.importorskip("mypy.api")
    monkeypatch.chdir(Path(__file__).parents[2])
    (tmp_path / "program.py").write_text(PROGRAM)
    lines = api.run([str(tmp_path / "program.py")])[0].splitlines()
    revealed = [line for line in lines if "Revealed" in line]
    assert ["CPResult" in line for line in revealed] == [True, False, True]
    assert "tuple[" in revealed[1] and "BTDResult" in revealed[1]
    errors = [line for line in lines if " error: " in line]
    assert len(errors) == 1 and "program.py:9:" in errors[0]
