"""The search for a good state to fit from: compress, make starts, and let them compete."""

from __future__ import annotations

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..data.batches import find_full_batches
from ..data.residuals import other_modes
from ..data.tensor import Data
from ..data.tiles import Weights
from ..data.tree import SMALL
from ..inference.ascent import TOLERANCE_PER_ENTRY, Stopping, ascend
from ..parts.model import Model
from ..parts.state import Noise, State
from ..structure.layout import Ranks
from ..structure.terms import Block, Terms
from .blocks import conformed, extract_supported_blocks, reweighted
from .competition import Competition
from .compression import Compression
from .filling import Compressor
from .given import start_from
from .least_squares import polish, polish_all, race
from .limits import StructureLimits
from .restarts import Restarts
from .start_comparison import StartComparison, same_optimum
from .starts import (
    AGREEING_STARTS,
    FINALIST_GAP,
    UNGUIDED_SWEEPS,
    Start,
    Starts,
    StartSet,
    random_terms,
)
from .tally import Tally

#: Sweeps for the CP and Tucker fits that block terms must beat. They end by converging.
_RIVAL_SWEEPS = 2000
#: Entries up to which data with holes or weights are searched as they are, not compressed.
_DIRECT_ENTRIES = 2**20
#: Each round fills the holes, or whitens the noise, better. Three are usual.
LATER_ROUNDS = 7
#: Sweeps for non-negative starts, which converge more slowly, and for the user's own start.
_NONNEGATIVE_SWEEPS = 25
#: CP's starts are polished as a batch, and so can be this many times more.
_NONNEGATIVE_STARTS = 4
#: Columns beyond a given structure, where its starts disagree about the holes.
SPARE_COLUMNS = 3
#: Nats for each entry by which CP must trail one block at the start, for it to be left out.
_HOPELESS_GAP_PER_ENTRY = 0.25
#: One block is left out if it trails by this share of that, since its estimate is the surer.
_HOPELESS_SHARE = 0.2


class CompressedView(NamedTuple):
    """A compression, the weights that whitened it, and the noise that it shows.

    ``settled`` says that a fit would change neither its weights nor what fills its holes.
    """

    compression: Compression
    weights: Weights
    noise: Noise
    settled: bool = False

    @property
    def is_clear(self) -> bool:
        """Whether it shows all of the signal."""
        return self.settled and self.compression.is_sharp


@dataclass(frozen=True, eq=False)
class Search:
    """``method`` is ``"auto"``, ``"svd"`` or ``"random"``."""

    data: Data
    model: Model
    limits: StructureLimits
    rng: np.random.Generator
    method: str = "auto"
    n_init: int | None = None
    tally: Tally = field(default_factory=Tally)

    @property
    def _is_plain(self) -> bool:
        return self.data.complete and self.model.is_homoscedastic and not self.model.transform

    @property
    def _is_rigid(self) -> bool:
        return any(map(self.model.rigid, range(len(self.limits.shape))))

    @property
    def _is_one_shot(self) -> bool:
        """Whether the user has asked for a simple start, not for a search."""
        return self._is_plain and self.method != "auto" and self.limits.ranks is not None

    def _first_view(self) -> CompressedView:
        """With no fit to go by."""
        data = self.model.transformed(self.data)
        likelihood = self.model.likelihood
        if likelihood.entrywise:
            working = likelihood.working_data(data, likelihood.start(data, 1.0))
            compression = Compressor(working, working.balance, self.limits, self.rng).first()[0]
            noise = likelihood.start(self.data, 1 / compression.variance)
            return CompressedView(compression, working.balance, noise)
        weights: list[np.ndarray | None] = [None] * len(data.shape)
        for mode in likelihood.modes:  # as if each slice were all noise
            weights[mode] = 1 / data.mean_squares(weights, mode)
        compression, settled = Compressor(data, weights, self.limits, self.rng).first()
        precision = data.size / data.n_observed / compression.variance
        noise = likelihood.start(data, precision, weights)
        settled &= self.model.is_homoscedastic and not self.model.transform
        return CompressedView(compression, weights, noise, settled)

    def view_around(self, best: State) -> CompressedView:
        centred = self.model.transformed(self.data, best.noise)
        working = self.model.likelihood.working_data(centred, best.noise)
        weights = self.model.slice_weights(best.noise, len(self.data.shape))
        compression = Compressor(working, weights, self.limits, self.rng).around(best.terms)
        return CompressedView(compression, weights, best.noise)

    def _random(self, ranks: Ranks, model: Model) -> Terms:
        terms = random_terms(self.limits.shape, ranks, self.rng, self._is_rigid)
        if model.core.diagonal:
            return Terms.from_blocks([conformed(block, model) for block in terms.blocks()])
        return terms

    def _nonnegative(self, starts: list[Start], compression: Compression) -> StartSet:
        """Non-negative least-squares fits, from these starts and from random ones."""
        model = self.model.as_least_squares()
        data = compression.as_data()
        structures = [tuple(block.core.shape for block in starts[0].blocks), self.limits.ranks]
        terms = [Terms.from_blocks([conformed(b, model) for b in blocks]) for blocks, _ in starts]
        for number in range(self.n_init or _NONNEGATIVE_STARTS):
            ranks = structures[number % 2] or structures[0]
            assert ranks is not None
            terms.append(self._random(ranks, model))
        states = polish_all(terms, data, model, _NONNEGATIVE_SWEEPS)
        fits = [(states[0], 0), *race(states, data, model, _NONNEGATIVE_SWEEPS)]
        return StartSet([Start(state.terms.blocks(), count) for state, count in fits], len(states))

    def _starts(self, compression: Compression, incumbent: list[Block]) -> StartSet:
        uneven = not self.data.complete or self.model.likelihood.entrywise
        rough = uneven and not incumbent and self.limits.ranks is not None
        maker = Starts(compression, self.limits, self.rng, rough)
        if incumbent and maker.is_explained_by(incumbent):
            return StartSet([], 0)
        found = (
            maker.automatic(self.n_init)
            if self.method == "auto"
            else maker.unguided(self.method, self.n_init)
        )
        if self._is_rigid:
            return self._nonnegative(found.starts, compression)
        return found

    def _restore_means(self, blocks: list[Block]) -> list[Block]:
        """Return a first start with the column means that the first offsets took away."""
        if (offsets := self.model.transform) is None or offsets.flattened_mode is None:
            return blocks
        order = len(self.data.shape)
        model = Model.least_squares(order).with_fixed(other_modes((offsets.flattened_mode,), order))
        model = replace(model, transform=offsets)
        state = polish(Terms.from_blocks(blocks), self.data, model, UNGUIDED_SWEEPS)
        return state.terms.blocks()

    def _rivals(self, view: CompressedView, rng: np.random.Generator) -> list[State]:
        """The CP and Tucker fits, where block terms are to be found in data of no sharp rank.

        Each has its own copy of ``rng``, and so is the fit that ``pcp`` or ``ptucker`` would give.
        """
        limits = self.limits
        model = self.model
        is_open = limits.ranks is None and not limits.is_cp and limits.max_blocks > 1
        usual = model.is_homoscedastic and all(family.signed for family in model.families)
        if not (is_open and usual and self.method == "auto") or view.is_clear:
            return []
        maker = Starts(view.compression, limits, self.rng)
        lead = maker.lead_of_one_block() if self._is_plain else 0.0
        hopeless = FINALIST_GAP + _HOPELESS_GAP_PER_ENTRY * self.data.n_observed
        cp = replace(limits, largest=(1,) * len(limits.shape))
        tucker = replace(limits, max_blocks=1)
        kinds = [cp] * (lead < hopeless) + [tucker] * (lead > -_HOPELESS_SHARE * hopeless)
        return [replace(self, limits=k, rng=deepcopy(rng), tally=Tally()).run() for k in kinds]

    def _entered(self, competition: Competition, rival: State, noise: Noise) -> State | None:
        if competition.data is not self.data:
            return competition.trial(extract_supported_blocks(rival), noise)
        tolerance = TOLERANCE_PER_ENTRY * self.data.n_observed
        stopping = Stopping(_RIVAL_SWEEPS, tolerance)
        return ascend(rival, self.data, self.model, stopping).state

    def _best_in(
        self,
        competition: Competition,
        best: State | None,
        noise: Noise,
        first: bool,
        rivals: Sequence[State],
    ) -> State:
        weights = competition.weights
        assert competition.compression is not None and weights is not None
        held = [] if best is None or first else extract_supported_blocks(best)
        starts, made = self._starts(competition.compression, reweighted(held, weights, 0.5))
        starts = [Start(reweighted(blocks, weights, -0.5), count) for blocks, count in starts]
        if best is None:
            starts = [Start(self._restore_means(blocks), count) for blocks, count in starts]
        alone = self._is_one_shot and len(starts) == 1
        if alone and (state := competition.state_of(starts[0].blocks, noise)):
            return state
        if any(len(rival.structure.ranks) == 1 for rival in rivals):  # it stands for one block
            starts = [start for start in starts if len(start.blocks) > 1]
            made = made - 1
        entered = list(filter(None, (self._entered(competition, s, noise) for s in rivals)))
        moves = self.method == "auto" or self.limits.ranks is None
        finals = StartComparison(
            competition, self.tally, moves, shares_filling=not self.data.complete
        )
        return finals.winner(best, entered, starts, made, noise)

    @property
    def _enough(self) -> float:
        return same_optimum(self.data.n_observed)

    def _on_the_core(
        self, direct: Competition, best: State | None, first: bool, rivals: Sequence[State]
    ) -> State:
        """The winner of a competition on the compressed tensor, which stands in for large data."""
        compression = direct.compression
        weights = direct.weights
        assert compression is not None and weights is not None
        small = replace(
            direct,
            data=compression.as_data(),
            model=self.model.homoscedastic(),
            weights=[None] * len(weights),
        )
        white = small.model.likelihood.start(small.data, 1 / compression.variance)
        held = None
        if best is not None:
            held = small.challenge(
                None, reweighted(extract_supported_blocks(best), weights, 0.5), white
            )
        return self._best_in(small, held, white, first, rivals)

    def _explains(self, state: State, view: CompressedView) -> bool:
        """Return whether the state leaves only noise of a compression that no fit would change."""
        blocks = extract_supported_blocks(state)
        maker = Starts(view.compression, self.limits, self.rng)
        return view.is_clear and bool(blocks) and maker.is_explained_by(blocks)

    def _round(self, best: State | None, first: bool) -> tuple[State, bool]:
        """Compress in the light of ``best``, and look for better. Also whether none is to come."""
        data = self.data
        rng = deepcopy(self.rng)
        view = self._first_view() if best is None else self.view_around(best)
        compression, weights, noise, _ = view
        rivals = self._rivals(view, rng) if best is None else []
        direct = Competition(data, self.model, self.limits, self.rng, compression, weights)
        faithful = self._is_plain or view.is_clear  # the core can stand in for the data
        if data.size <= (SMALL if faithful else _DIRECT_ENTRIES):
            winner = direct.refreshed(self._best_in(direct, best, noise, first, rivals))
            return winner, self._is_plain or self._explains(winner, view)

        winner = self._on_the_core(direct, best, first, rivals)
        if self._is_plain:
            return replace(winner, elbo=-np.inf), True  # float32 passes round it differently
        blocks = reweighted(extract_supported_blocks(winner), weights, -0.5)
        if self._explains(winner, view) and (state := direct.state_of(blocks, noise)):
            return state, True
        result = direct.challenge(best, blocks, noise)
        assert result is not None
        return direct.refreshed(result), False

    @property
    def _may_grow_freely(self) -> bool:
        """Whether a given structure is searched for among holes, by a model that can change it."""
        model = self.model
        is_tied = model.pinned or any(f.orthogonal for f in model.families)
        is_free = model.core.shrinks and not (is_tied or model.core.diagonal)
        is_given = self.limits.ranks is not None
        return is_free and is_given and not self.data.complete and self.limits.slack == 1

    def _is_doubtful(self, best: State, final: bool) -> bool:
        """Return whether starts on the data themselves might beat the first round's winner."""
        if self.method != "auto" or self._is_plain:
            return False
        if not self.data.complete and (self.n_init or find_full_batches(self.data)):
            return True
        if self.limits.slack > 1 and not self.model.likelihood.entrywise:
            return False  # whoever compares rough fits has second starts of its own
        if final or self.model.likelihood.entrywise or self.model.smooth_modes:
            return not final
        view = self.view_around(best)
        blocks = reweighted(extract_supported_blocks(best), view.weights, 0.5)
        return not (
            blocks and Starts(view.compression, self.limits, self.rng).is_explained_by(blocks)
        )

    def _grow_freely(self) -> State:
        """Return the winner of a search with the rank left open, and a little room to spare.

        Spare components take up what a wrong guess at the holes leaves, and are then pruned.
        """
        limits = self.limits
        spare = SPARE_COLUMNS
        widths = tuple(width + spare for width in limits.widths)
        if limits.max_blocks == 1 and not limits.is_cp:
            limits = replace(limits, largest=tuple(map(min, widths, limits.shape)))
        else:
            limits = replace(limits, max_blocks=limits.max_blocks + spare)
        limits = replace(limits, ranks=None, widths=widths)
        return replace(self, limits=limits, n_init=None, tally=Tally()).run()

    def from_terms(self, terms: Terms, warm: bool) -> State:
        """Return a state from the user's start, which is in the engine's units."""
        return start_from(terms, self.data, self.model, self.limits, warm)

    def hold(self, state: State, model: Model) -> State:
        """Return the state for a model in which some of its factors are fixed."""
        return model.start(state.terms, state.noise)

    def settle(self, state: State, is_needed: bool) -> State:
        """Return the state swept on the data, in turns with the likelihood's parameters."""
        competition = Competition(self.data, self.model, self.limits, self.rng)
        if is_needed:
            return competition.refreshed(competition.settle(state))
        return state

    def run(self, given: State | None = None) -> State:
        """Return the best state found. ``given`` competes with the search's own starts."""
        best, final = self._round(given, first=True)
        direct = Competition(self.data, self.model, self.limits, self.rng)
        restarts = Restarts(direct, self.tally, self.n_init)
        if self.method == "auto":
            best = restarts.uncrowd(best)
        if is_doubtful := self._is_doubtful(best, final):
            best = restarts.restart(best)
        if final:
            return best
        for _ in range(self.limits.ration(LATER_ROUNDS)):
            previous = best
            best = self._round(best, first=False)[0]
            if best.elbo - previous.elbo < self._enough:
                break
        if is_doubtful and self._may_grow_freely and self.tally.n_agreed <= AGREEING_STARTS:
            best = restarts.cut_down(best, self._grow_freely())
        return best
