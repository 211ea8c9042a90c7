"""The installed package has its kernel. A wheel is tested with this file alone."""

import numpy as np

from tensorly_pbtd import extension, pcp, random_btd
from tensorly_pbtd.kernels import cp


def test_a_default_fit_runs_on_the_kernel(monkeypatch):
    calls = []
    monkeypatch.setattr(cp, "get_extension", lambda: calls.append(1) or extension.get_extension())
    X, truth = random_btd((12, 10, 8), 1, n_blocks=3, snr_db=30, random_state=0)
    fit, signal = pcp(X, 3, random_state=0), truth.to_tensor()
    assert calls
    assert np.linalg.norm(fit.to_tensor() - signal) < 0.02 * np.linalg.norm(signal)
