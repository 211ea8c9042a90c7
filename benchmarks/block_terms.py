"""Finding a block structure, in synthetic and in real data."""

from __future__ import annotations

from functools import partial

import numpy as np
from _block_cases import SYNTHETIC
from _common import Rows, error, format_count, list_cases, list_seeds, load_mat, pick
from _studies import STUDIES

from tensorly_pbtd import pbtd, pcp, ptucker

#: Added to the usual seeds, since the search was developed on those.
_FRESH_SEEDS = 4000


def structure() -> Rows:
    """The last columns are of a fit that is given the true ranks, and starts from the truth."""
    yield "Data", "Exact ranks", "Error", "From the truth: exact", "Error", "ELBO less ours"
    for name, (draw, rank, options) in list_cases(SYNTHETIC.items()):
        runs = []
        for seed in (number + _FRESH_SEEDS for number in list_seeds(5)):
            tensor, truth = draw(seed)
            fit = partial(pbtd, tensor, random_state=seed, **(options or {}))
            found, ideal = fit(rank), fit(truth.block_ranks, init=truth)
            run = []
            for result in (found, ideal):
                run.append(sorted(result.effective_ranks) == sorted(truth.block_ranks))
                run.append(error(result, truth))
            runs.append((*run, ideal.elbo - found.elbo))
        exact, errors, ideal_exact, ideal_errors, leads = np.transpose(runs)
        yield (
            name,
            format_count(exact),
            errors.mean(),
            format_count(ideal_exact),
            ideal_errors.mean(),
            f"{leads.min():z,.0f} to {leads.max():z,.0f}",
        )


def search() -> Rows:
    yield "Data", "Spread over seeds", "Lead on `pcp`", "Lead on `ptucker`"
    loaders = {name: STUDIES[name].load for name in ("IL-2", "COVID-19", "amino acids")}
    for name, load in list_cases((loaders | {"Flow Injection": partial(load_mat, "fia")}).items()):
        ours, *others = (
            np.array(
                [f(load(), max_rank=pick(None, 2), random_state=s).elbo for s in list_seeds(2)]
            )
            for f in (pbtd, pcp, ptucker)
        )
        yield name, *(f"{nats:,.0f}" for nats in (np.ptp(ours), *np.min(ours - others, axis=1)))


TABLES = (structure, search)
