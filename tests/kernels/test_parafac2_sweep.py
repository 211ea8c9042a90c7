"""The compiled sweep of PARAFAC2 gives what the one in NumPy does."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from tensorly_pbtd.models.parafac2.least_squares import LeastSquaresFit, LeastSquaresSearch
from tensorly_pbtd.models.parafac2.runs import Runs
from tests.kernels.test_blocks import assert_same_both_ways


@settings(max_examples=80, deadline=None, derandomize=True)
@given(
    rank=st.integers(1, 5),
    form=st.sampled_from(["whole", "holes", "compressed"]),
    signed=st.tuples(st.booleans(), st.booleans()),
    is_uneven=st.booleans(),
    is_held=st.booleans(),
    is_pulled=st.booleans(),
)
def test_three_sweeps(rank, form, signed, is_uneven, is_held, is_pulled):
    rng = np.random.default_rng(rank)
    matrices = [1e9 * rng.random((length, 14)) ** 4 for length in (9, 12, 8, 12)]
    if form == "holes":
        for matrix in matrices[::2]:
            matrix[rng.random(matrix.shape) < 0.2] = np.nan
    runs = Runs.of(matrices)
    if form == "compressed":
        runs = runs.compress(7)
    search = LeastSquaresSearch(runs, signed, None, is_uneven, rng, is_held)
    start = LeastSquaresFit(1 + rng.random((4, rank)), np.eye(rank), rng.random((14, rank)) ** 3)
    target = np.asfortranarray(rng.random((4, 12, rank))) if is_pulled else None

    def sweep_thrice():
        fit = start
        for _ in range(3):
            fit = search.sweep(fit, target, 0.3)
        # A component that a run lacks has no frame to speak of, so the signal is compared.
        return *fit[:3], fit.profiles * fit.amounts[:, None], fit.variances

    assert_same_both_ways(sweep_thrice, 1e-6)
