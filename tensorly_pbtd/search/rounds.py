"""The search for a good state to fit from: compress, make starts, and let them compete."""

from __future__ import annotations

from collections.abc import Callable, Sequence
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
from .sketching import compress_clear_signal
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
from .tally import Leaders, Tally

#: Sweeps for the CP fit that block terms must beat. It ends by converging.
_RIVAL_SWEEPS = 2000
#: Entries up to which data with holes or weights are searched as they are, not compressed.
_DIRECT_ENTRIES = 2**20
#: The most rounds after the first. Each fills the holes, or whitens the noise, better than the one
#: before. Three are usual.
LATER_ROUNDS = 7
#: Least-squares sweeps for non-negative starts, which converge more slowly than signed ones.
_NONNEGATIVE_SWEEPS = 25
#: Random non-negative starts that race against those from the signed search.
_NONNEGATIVE_STARTS = 4
#: Columns that a search may add to a structure. They take up what a poor start leaves, and are
#: then pruned.
SPARE_COLUMNS = 3
#: Nats for each entry by which CP must trail one block at the start, for it to be left out.
_HOPELESS_GAP_PER_ENTRY = 0.25


class CompressedView(NamedTuple):
    """A view is the compression that one round works on, with the noise that goes with it.

    Attributes
    ----------
    compression : of the data, with their holes filled and their noise whitened
    weights : for each mode, None or the weights that whitened its slices, of shape (length,)
    noise : the noise that the round's starts begin with
    settled : whether a fit would change neither the weights nor what fills the holes
    """

    compression: Compression
    weights: Weights
    noise: Noise
    settled: bool = False

    @property
    def is_clear(self) -> bool:
        """Whether the compression shows all of the signal."""
        return self.settled and self.compression.is_sharp


@dataclass(frozen=True, eq=False)
class Search:
    """A search is the rounds of compression and competition that find a fit's starting state.

    Each round compresses the data, makes starts on the core, and lets them compete. With holes,
    offsets or uneven noise, the winner allows a better compression, so further rounds follow.
    ``run`` is the driver.

    Attributes
    ----------
    data : the tensor
    model : the model that is to be fitted
    limits : the structures that the fit may have
    rng : the source of all random draws
    method : "auto" for the whole search, or "svd" or "random" for simple starts
    n_init : the number of starts that the user asked for, or None to let the search decide
    tally : counts the starts, and those that agree, as the search goes on
    specialise : a function that turns the search for the CP rival into the kernel's, where it can
    """

    data: Data
    model: Model
    limits: StructureLimits
    rng: np.random.Generator
    method: str = "auto"
    n_init: int | None = None
    tally: Tally = field(default_factory=Tally)
    specialise: Callable[[Search], Search] | None = None

    @property
    def _is_plain(self) -> bool:
        """Whether the data are complete, with one noise level and no latent transform."""
        return self.data.complete and self.model.is_homoscedastic and not self.model.transform

    @property
    def _is_rigid(self) -> bool:
        """Whether mixing a block's columns would break a constraint in some mode."""
        return any(map(self.model.rigid, range(len(self.limits.shape))))

    @property
    def _is_one_shot(self) -> bool:
        """Whether the user has asked for a simple start, not for a search."""
        return self._is_plain and self.method != "auto" and self.limits.ranks is not None

    @property
    def _enough(self) -> float:
        """The gain, in nats, that shows another optimum and not just further convergence."""
        return same_optimum(self.data.n_observed)

    def _compress_if_clear(self) -> Compression | None:
        """Return a quick compression of large data, if it shows all of a given structure."""
        limits = self.limits
        if not self._is_plain or limits.ranks is None:
            return None
        clear = compress_clear_signal(self.data, limits.widths, self.rng)
        if clear is None or np.less(clear.core.shape, limits.largest).any():
            return None
        return clear

    def _make_first_view(self) -> CompressedView:
        """Return the first round's view, for which no fit can fill the holes or give weights."""
        data = self.model.transformed(self.data)
        likelihood = self.model.likelihood
        if likelihood.entrywise:
            working = likelihood.working_data(data, likelihood.start(data, 1.0))
            compression, _ = Compressor(working, working.balance, self.limits, self.rng).first()
            noise = likelihood.start(self.data, 1 / compression.variance)
            return CompressedView(compression, working.balance, noise)

        weights: list[np.ndarray | None] = [None] * len(data.shape)
        clear = self._compress_if_clear() if data.size > _DIRECT_ENTRIES else None
        if clear is not None:
            return CompressedView(clear, weights, likelihood.start(data, 1 / clear.variance), True)
        for mode in likelihood.modes:  # as if each slice were all noise
            weights[mode] = 1 / data.mean_squares(weights, mode)
        compression, settled = Compressor(data, weights, self.limits, self.rng).first()
        precision = data.size / data.n_observed / compression.variance
        noise = likelihood.start(data, precision, weights)
        settled &= self.model.is_homoscedastic and not self.model.transform
        return CompressedView(compression, weights, noise, settled)

    def view_around(self, best: State) -> CompressedView:
        """Return a view in which ``best`` fills the holes, and its noise gives the weights."""
        centred = self.model.transformed(self.data, best.noise)
        working = self.model.likelihood.working_data(centred, best.noise)
        weights = self.model.slice_weights(best.noise, len(self.data.shape))
        compression = Compressor(working, weights, self.limits, self.rng).around(best.terms)
        return CompressedView(compression, weights, best.noise)

    def _draw_terms(self, ranks: Ranks, model: Model) -> Terms:
        """Return random terms of these ranks, within the constraints of ``model``."""
        terms = random_terms(self.limits.shape, ranks, self.rng, self._is_rigid)
        if model.core.diagonal:
            return Terms.from_blocks([conformed(block, model) for block in terms.blocks()])
        return terms

    def _fit_nonnegative(self, starts: list[Start], compression: Compression) -> StartSet:
        """Return non-negative least-squares fits, from these signed starts and from random ones.

        The first start goes on in any case, beside the winners of the race.
        """
        model = self.model.as_least_squares()
        data = compression.as_data()
        candidates = []
        for blocks, _ in starts:
            candidates.append(Terms.from_blocks([conformed(block, model) for block in blocks]))

        found_ranks = tuple(block.core.shape for block in starts[0].blocks)
        structures = [found_ranks, self.limits.ranks or found_ranks]
        for number in range(self.n_init or _NONNEGATIVE_STARTS):
            candidates.append(self._draw_terms(structures[number % 2], model))

        states = polish_all(candidates, data, model, _NONNEGATIVE_SWEEPS)
        # The race counts the first start, so its own entry counts for none.
        fits = [(states[0], 0), *race(states, data, model, _NONNEGATIVE_SWEEPS)]
        finalists = [Start(state.terms.blocks(), count) for state, count in fits]
        return StartSet(finalists, len(states))

    def _make_starts(self, compression: Compression, incumbent: list[Block]) -> StartSet:
        """Return starts from a compression, or none if the incumbent leaves only noise of it.

        The starts and ``incumbent``, which may be empty, are blocks of the whitened tensor.
        """
        is_uneven = not self.data.complete or self.model.likelihood.entrywise
        is_rough = is_uneven and not incumbent and self.limits.ranks is not None
        maker = Starts(compression, self.limits, self.rng, is_rough)
        if incumbent and maker.is_explained_by(incumbent):
            return StartSet([], 0)
        if self.method == "auto":
            found = maker.automatic(self.n_init)
        else:
            found = maker.unguided(self.method, self.n_init)
        if self._is_rigid:
            return self._fit_nonnegative(found.starts, compression)
        return found

    def _restore_means(self, blocks: list[Block]) -> list[Block]:
        """Return a first start with the column means that the first offsets took away."""
        offsets = self.model.transform
        if offsets is None or offsets.flattened_mode is None:
            return blocks
        order = len(self.data.shape)
        fixed_modes = other_modes((offsets.flattened_mode,), order)
        model = Model.least_squares(order).with_fixed(fixed_modes)
        model = replace(model, transform=offsets)
        state = polish(Terms.from_blocks(blocks), self.data, model, UNGUIDED_SWEEPS)
        return state.terms.blocks()

    def _fit_rivals(self, view: CompressedView, rng: np.random.Generator) -> list[State]:
        """Return the CP fit that block terms must beat, where the core may not show their number.

        With its own ``rng``, it is the fit that ``pcp`` would give. It is left out if it is far
        behind a single block from the start.
        """
        limits = self.limits
        model = self.model
        is_usual = model.is_homoscedastic and all(family.signed for family in model.families)
        if not (limits.seeks_blocks and is_usual and self.method == "auto"):
            return []
        if view.is_clear and not view.compression.fills_a_mode:
            return []
        if self._is_plain:
            hopeless_gap = FINALIST_GAP + _HOPELESS_GAP_PER_ENTRY * self.data.n_observed
            if Starts(view.compression, limits, self.rng).lead_of_one_block() >= hopeless_gap:
                return []

        as_cp = replace(limits, largest=(1,) * len(limits.shape), form=())
        search = replace(self, limits=as_cp, rng=rng, tally=Tally())
        if self.specialise is not None:
            search = self.specialise(search)
        return [search.run()]

    def _enter_rival(self, competition: Competition, rival: State, noise: Noise) -> State | None:
        """Return a rival swept on the competition's data, so that its score compares."""
        if competition.data is not self.data:
            return competition.trial(extract_supported_blocks(rival), noise)
        tolerance = TOLERANCE_PER_ENTRY * self.data.n_observed
        stopping = Stopping(_RIVAL_SWEEPS, tolerance)
        return ascend(rival, self.data, self.model, stopping).state

    def _find_winner(
        self,
        competition: Competition,
        best: State | None,
        noise: Noise,
        first: bool,
        rivals: Sequence[State],
    ) -> State:
        """Return the winner among ``best``, the rivals, and fresh starts from the compression.

        The ``first`` round makes fresh starts however well ``best`` fits.
        """
        weights = competition.weights
        assert competition.compression is not None and weights is not None
        incumbent = []
        if best is not None and not first:
            incumbent = reweighted(extract_supported_blocks(best), weights, 0.5)
        starts, made = self._make_starts(competition.compression, incumbent)
        starts = [Start(reweighted(blocks, weights, -0.5), count) for blocks, count in starts]
        if best is None:
            starts = [Start(self._restore_means(blocks), count) for blocks, count in starts]
        if self._is_one_shot and len(starts) == 1:
            state = competition.state_of(starts[0].blocks, noise)
            if state is not None:
                return state

        entries = [self._enter_rival(competition, rival, noise) for rival in rivals]
        entered = [entry for entry in entries if entry is not None]
        may_move = self.method == "auto" or self.limits.ranks is None
        comparison = StartComparison(
            competition, self.tally, may_move, shares_filling=not self.data.complete
        )
        return comparison.winner(best, entered, starts, made, noise)

    def _on_the_core(
        self, direct: Competition, best: State | None, first: bool, rivals: Sequence[State]
    ) -> State:
        """Return the winner of a competition on the compression, which stands in for large data.

        ``direct`` is the competition on the data themselves. The winner is a state of the whitened
        tensor, with one noise level.
        """
        compression = direct.compression
        weights = direct.weights
        assert compression is not None and weights is not None
        on_core = replace(
            direct,
            data=compression.as_data(),
            model=self.model.homoscedastic(),
            weights=[None] * len(weights),
            leaders=Leaders(),
        )
        white_noise = on_core.model.likelihood.start(on_core.data, 1 / compression.variance)
        incumbent = None
        if best is not None:
            whitened = reweighted(extract_supported_blocks(best), weights, 0.5)
            incumbent = on_core.challenge(None, whitened, white_noise)
        return self._find_winner(on_core, incumbent, white_noise, first, rivals)

    def _find_stand_in(self, compression: Compression) -> Data | None:
        """Return the compressed data, if a fit's first sweeps on them have the tensor's own ELBO.

        Free factors never leave the bases, unless a prior draws them out.
        """
        model = self.model
        is_free = not (self._is_rigid or model.smooth_modes or model.pinned)
        if is_free and self.data.source.dtype == "float64":
            return compression.as_data()
        return None

    def _explains(self, state: State, view: CompressedView) -> bool:
        """Return whether the state leaves only noise of a compression that no fit would change."""
        blocks = extract_supported_blocks(state)
        maker = Starts(view.compression, self.limits, self.rng)
        return view.is_clear and bool(blocks) and maker.is_explained_by(blocks)

    def _run_round(self, best: State | None, first: bool) -> tuple[State, bool]:
        """Compress the data in the light of ``best``, and look for a better state.

        Return the winner, and whether it is final because no later round could do better.
        """
        data = self.data
        if best is None:
            unused_rng = deepcopy(self.rng)
            view = self._make_first_view()
            rivals = self._fit_rivals(view, unused_rng)
        else:
            view = self.view_around(best)
            rivals = []
        compression, weights, noise, _ = view
        direct = Competition(data, self.model, self.limits, self.rng, compression, weights)

        core_is_faithful = self._is_plain or view.is_clear
        most_direct_entries = SMALL if core_is_faithful else _DIRECT_ENTRIES
        if data.size <= most_direct_entries:
            winner = self._find_winner(direct, best, noise, first, rivals)
            winner = direct.refreshed(winner)
            return winner, self._is_plain or self._explains(winner, view)

        winner = self._on_the_core(direct, best, first, rivals)
        if self._is_plain:
            # The core's ELBO is dropped, since float32 passes over the data round it differently.
            return replace(winner, elbo=-np.inf, stand_in=self._find_stand_in(compression)), True
        blocks = reweighted(extract_supported_blocks(winner), weights, -0.5)
        if self._explains(winner, view):
            state = direct.state_of(blocks, noise)
            if state is not None:
                return state, True
        result = direct.challenge(best, blocks, noise)
        assert result is not None
        return direct.refreshed(result), False

    @property
    def _may_grow_freely(self) -> bool:
        """Whether a search with the rank left open may help the search for a given structure.

        It may if there are holes, the model can change its structure, and the fit is not rough.
        """
        model = self.model
        is_tied = model.pinned or any(family.orthogonal for family in model.families)
        is_free = model.core.shrinks and not (is_tied or model.core.diagonal)
        is_given = self.limits.ranks is not None
        return is_free and is_given and not self.data.complete and self.limits.slack == 1

    def _is_doubtful(self, best: State, is_final: bool) -> bool:
        """Return whether starts on the data themselves might beat the first round's winner."""
        if self.method != "auto" or self._is_plain:
            return False
        if not self.data.complete and (self.n_init or find_full_batches(self.data)):
            return True
        if self.limits.slack > 1 and not self.model.likelihood.entrywise:
            return False  # whoever compares rough fits has second starts of its own
        if is_final:
            return False
        if self.model.likelihood.entrywise or self.model.smooth_modes:
            return True
        view = self.view_around(best)
        blocks = reweighted(extract_supported_blocks(best), view.weights, 0.5)
        if not blocks:
            return True
        return not Starts(view.compression, self.limits, self.rng).is_explained_by(blocks)

    def _grow_freely(self) -> State:
        """Return the winner of a search with the rank left open, and a little room to spare.

        Spare components take up what a wrong guess at the holes leaves, and are then pruned.
        """
        limits = self.limits
        widths = tuple(width + SPARE_COLUMNS for width in limits.widths)
        is_tucker = limits.max_blocks == 1 and not limits.is_cp
        if is_tucker:
            limits = replace(limits, largest=tuple(map(min, widths, limits.shape)))
        else:
            limits = replace(limits, max_blocks=limits.max_blocks + SPARE_COLUMNS)
        limits = replace(limits, ranks=None, widths=widths)
        return replace(self, limits=limits, n_init=None, tally=Tally()).run()

    def from_terms(self, terms: Terms, warm: bool) -> State:
        """Return a state from the user's start, which is in the engine's units.

        ``warm`` says that the terms are an earlier posterior's means.
        """
        return start_from(terms, self.data, self.model, self.limits, warm)

    def hold(self, state: State, model: Model) -> State:
        """Return the state for a model in which some of its factors are fixed."""
        return model.start(state.terms, state.noise)

    def settle(self, state: State, is_needed: bool) -> State:
        """Return the state swept on the data, in turns with the likelihood's parameters.

        Unless that ``is_needed``, the state comes back as it is.
        """
        if not is_needed:
            return state
        competition = Competition(self.data, self.model, self.limits, self.rng)
        return competition.refreshed(competition.settle(state))

    def run(self, given: State | None = None) -> State:
        """Return the best state found. ``given`` competes with the search's own starts."""
        best, is_final = self._run_round(given, first=True)

        # All of that round's starts share the faults of one compression.
        direct = Competition(self.data, self.model, self.limits, self.rng)
        restarts = Restarts(direct, self.tally, self.n_init)
        if self.method == "auto":
            best = restarts.uncrowd(best)
        is_doubtful = self._is_doubtful(best, is_final)
        if is_doubtful:
            best = restarts.restart(best)
        if is_final:
            return best

        for _ in range(self.limits.ration(LATER_ROUNDS)):
            previous = best
            best = self._run_round(best, first=False)[0]
            if best.elbo - previous.elbo < self._enough:
                break

        few_agree = self.tally.n_agreed <= AGREEING_STARTS
        if is_doubtful and self._may_grow_freely and few_agree:
            best = restarts.cut_down(best, self._grow_freely())
        return best
