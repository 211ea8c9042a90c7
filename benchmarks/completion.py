"""Filling the holes of real data, of which half is hidden."""

from __future__ import annotations

import contextlib

import numpy as np
from _common import FIRST_SEED, Rows, error, hide_entries, list_cases, measure_coverage, pick
from _peers import fit_masked
from _studies import STUDIES

from tensorly_pbtd import complete

PEER_RANKS = (1, 2, 3, 4, 6, 8, 12, 16, 20)


def half_hidden() -> Rows:
    yield "Data", "RMSE over masked `parafac`'s", "Within 95% intervals"
    for name in list_cases(("IL-2", "COVID-19", "amino acids", "bread")):
        tensor = STUDIES[name].load()
        holed, hidden = hide_entries(tensor, 0.5, FIRST_SEED)
        result, theirs = complete(holed, max_rank=pick(None, 2), random_state=FIRST_SEED), []
        for rank in list_cases(PEER_RANKS):
            for init in ("svd", "random"):
                with contextlib.suppress(np.linalg.LinAlgError):
                    peer = fit_masked(holed, rank, FIRST_SEED, init=init).to_tensor()
                    theirs.append(error(peer[hidden], tensor[hidden]))
        share = measure_coverage((result.low[hidden], result.high[hidden]), tensor[hidden])
        yield name, error(result.filled[hidden], tensor[hidden]) / min(theirs), f"{share:.0%}"


TABLES = (half_hidden,)
