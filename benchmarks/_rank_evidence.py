"""The evidence for every rank of a study, gathered once and kept in a folder."""

from __future__ import annotations

import pickle
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from _common import quietly
from _simulations import SIMULATORS, Simulated
from _studies import STUDIES
from threadpoolctl import threadpool_limits

from tensorly_pbtd.api.options import Options
from tensorly_pbtd.api.requests import read_input, read_request
from tensorly_pbtd.api.selection import read_problem
from tensorly_pbtd.models.blocks.kernel_problem import prepare_problem
from tensorly_pbtd.models.parafac2.problem import Parafac2Problem
from tensorly_pbtd.models.parafac2.runs import Runs
from tensorly_pbtd.models.parafac2.variational import Parafac2Setup
from tensorly_pbtd.tasks.halves import draw_halves
from tensorly_pbtd.tasks.rank import materials
from tensorly_pbtd.tasks.rank.features import Clues
from tensorly_pbtd.tasks.rank.ladder import Ladder

#: The highest rank that is tried. It must not depend on the truth, or it would give that away. The
#: few CP studies with more sources than usual get ``HIGHEST_OF_MANY``.
HIGHEST_RANKS = {"cp": 10, "parafac2": 6, "blocks": 5}
MANY_SOURCES, HIGHEST_OF_MANY = 9, 14


class Case(NamedTuple):
    """A study's number of sources, and what was found out about each rank."""

    truth: int
    clues: list[Clues]


def pose(kind: str, study: Simulated, highest: int) -> tuple[Any, Any]:
    """Return the problem that the library would climb, and the samples that it would halve."""
    if kind == "parafac2":
        setup = Parafac2Setup(
            Runs.of(list(study.data)), (None,) * 3, False, np.random.default_rng(0)
        )
        problem = Parafac2Problem(setup)
        return problem, problem.halved_samples
    keywords = dict(study.options)
    block_rank = keywords.pop("block_rank", None)
    options = Options(random_state=0, **keywords)
    on_engine, samples = read_problem(read_input(study.data, options), options, block_rank, None)
    return prepare_problem(on_engine, highest), samples


def gather_clues(kind: str, study: Simulated) -> list[Clues]:
    """Return the clues for rising ranks, up to the highest or to two that are not supported."""
    if kind == "materials":
        options = Options(n_blocks=1, sum_to_one=2, random_state=0)
        request = read_request("btd", read_input(study.data, options), (2, 2, 1), options)
        return materials.gather_clues(request, 2)
    highest = HIGHEST_OF_MANY if study.rank >= MANY_SOURCES else HIGHEST_RANKS[kind]
    problem, samples = pose(kind, study, highest)
    ladder = Ladder(problem, draw_halves(problem, samples))
    for rank in range(1, highest + 1):
        ladder.add(rank)
        clues = ladder.list_clues()
        if rank > 1 and all(own.is_unsupported for own in clues[-2:]):
            break
    return clues


def gather_case(folder: Path, kind: str, key: int | str) -> Case:
    """Return a simulated study by its seed, or a real one by its name."""
    path = folder / f"{kind}-{key}.pickle"
    if not path.exists():
        if isinstance(key, str):
            load, rank, options = STUDIES[key]
            study = Simulated(load(), rank, options)
        else:
            study = SIMULATORS[kind](key)
        with quietly(), threadpool_limits(1):
            path.write_bytes(pickle.dumps(Case(study.rank, gather_clues(kind, study))))
    return pickle.loads(path.read_bytes())


def gather_cases(folder: Path, kind: str, keys: Iterable[int | str]) -> list[Case]:
    """Return these studies' cases. Those that the folder lacks are gathered on all cores."""
    folder.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor() as pool:
        return list(pool.map(partial(gather_case, folder, kind), keys))
