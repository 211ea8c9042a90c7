"""Every row of the table of conflicts refuses a call, and the manual shows that table."""

from pathlib import Path

import numpy as np
import pytest

from tensorly_pbtd import Priors, pbtd, pcp
from tensorly_pbtd.api.combinations import CONFLICTS, format_conflicts

X = np.random.default_rng(0).poisson(3, (14, 14, 14)) % 2 * 1.0
HOLED = np.where(np.eye(14) > 0, np.nan, X)
START = (np.ones(1), [-np.ones((14, 1))] * 3)
PINNED = Priors(concentration=[np.ones((14, 1)), None, None])
MIXTURE = {"rank": (2, 2, 1), "sum_to_one": 2}
CALLS = [
    (pbtd, MIXTURE | {"scale": 0}),
    (pbtd, MIXTURE | {"fixed_modes": 0}),
    (pbtd, MIXTURE | {"constraints": {2: "normal"}}),
    (pcp, {"likelihood": "poisson", "noise": 1}),
    (pcp, {"likelihood": "poisson", "center": 1}),
    (pcp, {"exposure": 2}),
    (pcp, {"sigma": 2, "constraints": "orthogonal"}),
    (pcp, {"noise": 1, "constraints": {1: "orthonormal"}}),
    (pbtd, {"rank": 13, "likelihood": "student"}),
    (pcp, {"smooth": 1, "constraints": "nonneg sparse"}),
    (pcp, {"tensor": HOLED, "smooth": 1, "constraints": {0: "orthonormal"}}),
    (pcp, {"rank": "stable", "init": START}),
    (pcp, {"priors": PINNED}),
    (pcp, {"rank": 1, "priors": PINNED, "constraints": "normal"}),
    (pcp, {"likelihood": "bernoulli", "constraints": "nonneg"}),
    (
        pcp,
        {
            "rank": 1,
            "likelihood": "poisson",
            "constraints": "nonneg",
            "init": START,
            "fixed_modes": 0,
        },
    ),
    (pcp, {"likelihood": "power", "center": 0}),
    (pcp, {"center": 1, "constraints": {1: "nonneg"}}),
    (pcp, {"constraints": "unimodal", "inference": "sampling"}),
    (pcp, {"scale": 0, "sigma": 2}),
]


@pytest.mark.parametrize(("conflict", "call"), list(zip(CONFLICTS[1:], CALLS, strict=True)))
def test_each_row_refuses(conflict, call):
    with pytest.raises(ValueError, match=f"does not combine with .*: {conflict.reason}"):
        call[0](**{"tensor": X} | call[1])


def test_features_of_different_modes_combine():
    options = {"noise": 1, "constraints": {0: "orthogonal", 2: "nonneg"}, "center": 1}
    with pytest.warns(UserWarning, match="noise"):
        assert pcp(X, 1, **options, random_state=0).noise_std.shape == (14,)


def test_the_manual_has_the_table():
    page = (Path(__file__).parents[2] / "docs" / "limits.md").read_text(encoding="utf-8")
    assert format_conflicts() in page, f"Put this in docs/limits.md:\n{format_conflicts()}"
