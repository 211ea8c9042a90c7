"""The search for many components of binary values, which starts from a mean-field fit."""

from __future__ import annotations

import math
from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np

from ..data.tensor import Data
from ..parts.factors.normal import Normal
from ..parts.likelihoods.bernoulli import Bernoulli
from ..parts.model import Model
from ..parts.state import State
from ..structure.terms import Block, Terms
from .blocks import extract_supported_blocks
from .competition import Competition
from .limits import StructureLimits
from .mean_field import STEPS, fit_mean_field
from .rounds import SPARE_COLUMNS, Search
from .score import Score
from .start_comparison import same_optimum

#: Multiplications in one of the engine's passes, from which the usual search can take minutes.
_COSTLY_PASS = 2**25
#: The spread of the log odds beyond which the usual starts fail. They work on a first guess of
#: them, which cannot tell a probability of 1 in 50 from a smaller one.
_SATURATED_SPREAD = 4.0
#: Steps of the fit that shows that spread. An unsaturated one is then within 2% of its last value.
_PROBING_STEPS = 100
#: The most entries that are copied for the mean-field fit, which then holds about 700 MB.
_MOST_ENTRIES = 2**24
#: A component whose log odds have a smaller norm than this says nothing about any entry.
_LEAST_NORM = 1.0
#: Prunings are judged at this many times the usual tolerance, as each gains tens of nats.
_PRUNING_SLACK = 10.0


def suits_mean_field(data: Data, model: Model, limits: StructureLimits) -> bool:
    """Return whether this is plain CP of binary values, at a given rank whose sweeps are costly."""
    is_plain = (
        isinstance(model.likelihood, Bernoulli)
        and all(type(family) is Normal for family in model.families)
        and model.core.shrinks
        and model.core.signed
        and model.transform is None
    )
    if not (is_plain and limits.is_cp and limits.ranks is not None and data.can_fill):
        return False
    n_pairs = math.comb(len(limits.ranks) + 1, 2)
    return len(data.shape) > 2 and _COSTLY_PASS / n_pairs <= data.size <= _MOST_ENTRIES


def _measure_norm(block: Block) -> float:
    return math.prod(float(np.linalg.norm(column)) for column in block.factors)


def _is_saturated(blocks: list[Block]) -> bool:
    """Return whether these log odds vary so widely that most values are all but certain."""
    return bool(blocks) and Terms.from_blocks(blocks).to_tensor().std() > _SATURATED_SPREAD


@dataclass(frozen=True, eq=False)
class BinarySearch(Search):
    """This is the search for a given number of components of binary values, where that is large.

    Where most values are all but certain, as in a network, the usual starts see few components, and
    the others have to be grown one by one. A mean-field fit finds them at once. There is one,
    unless ``n_init`` asks for more. Other data go to the usual search, which is better at faint
    components. Its fields are those of ``Search``.
    """

    def _find_components(self, rng: np.random.Generator, n_steps: int = STEPS) -> list[Block]:
        """Return the strongest components of a mean-field fit that had some to spare."""
        rank = self.limits.max_blocks
        factors = fit_mean_field(*self.data.read_whole(), rank + SPARE_COLUMNS, rng, n_steps)
        core = np.ones((1,) * len(factors))
        blocks = [
            Block(core, [factor[:, [column]] for factor in factors])
            for column in range(rank + SPARE_COLUMNS)
        ]
        blocks.sort(key=_measure_norm, reverse=True)
        return [block for block in blocks[:rank] if _measure_norm(block) > _LEAST_NORM]

    def _make_competition(self, n_components: int) -> Competition:
        """Return a hasty competition for this many components. Its sweeps cost less with fewer."""
        ranks = self.limits.ranks
        assert ranks is not None
        limits = StructureLimits.fixed(self.data.shape, ranks[: max(n_components, 1)])
        limits = replace(limits, slack=max(self.limits.slack, _PRUNING_SLACK))
        return Competition(self.data, self.model, limits, self.rng)

    def _enter(self, blocks: list[Block], competition: Competition) -> State:
        """Return the engine's state after a trial of these components."""
        likelihood = self.model.likelihood
        assert isinstance(likelihood, Bernoulli)
        terms = Terms.from_blocks(blocks) if blocks else Terms.zero(self.data.shape)
        state = competition.trial(blocks, likelihood.start_around(self.data, terms))
        assert state is not None
        return state

    def _follow(self, blocks: list[Block]) -> State:
        """Return the state that these components lead to, once they have settled and are pruned."""
        pruning = self._make_competition(len(blocks))
        state = pruning.improve(pruning.settle(self._enter(blocks, pruning)))
        whole = Competition(self.data, self.model, self.limits, self.rng)
        return self._enter(extract_supported_blocks(state), whole)

    def run(self, given: State | None = None) -> State:
        if not _is_saturated(self._find_components(deepcopy(self.rng), _PROBING_STEPS)):
            return super().run(given)
        starts = [self._find_components(self.rng) for _ in range(self.n_init or 1)]
        states = [self._follow(blocks) for blocks in starts]

        score = Score(self.data, self.model, self.limits)
        best = max(states, key=score)
        least_score = score(best) - same_optimum(self.data.n_observed)
        n_agreed = sum(score(state) > least_score for state in states)
        self.tally.count(len(states), n_agreed, overtook=True)
        return best
