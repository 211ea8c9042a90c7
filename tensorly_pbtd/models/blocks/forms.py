"""Blocks of a given form, such as ``(1, "auto", "auto")``: their number and their sizes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...results.fit import Fit
from ...runtime.notices import collect_notices
from ...runtime.progress import showing_search
from ...runtime.threads import single_thread
from ...search.blocks import conformed, extract_supported_blocks, reweighted
from ...search.limits import StructureLimits, padded
from ...search.rounds import Search
from ...search.starts import FREEDOM_COST
from ...search.tally import Tally
from ...structure.terms import Block, Terms
from ..problem import ROUGH_SLACK
from . import cautions
from .form_search import FormSearch, Grouped
from .preparation import prepare_fit
from .problem import EngineProblem
from .refits import fit_roughly
from .request import Request

#: The components of the pilot fit, which gives the weights and fills the holes.
_PILOT_RANK = 10
#: Numbers of blocks that are tried beyond the best. Wide blocks blend less than CP's do.
_LOOK_AHEAD = 2


@dataclass(frozen=True, eq=False)
class FormFinder:
    """The search for a structure and a start, for a request whose limits have a form."""

    request: Request

    @cached_property
    def _single_mode(self) -> int | None:
        """The mode of rank one, if the blocks are a vector times a matrix of any rank."""
        form = self.request.limits.form
        is_usual = len(form) == 3 and form.count(None) == 2 and 1 in form
        if is_usual and not self.request.given.is_sparse:
            return form.index(1)
        return None

    @cached_property
    def _pilot(self) -> tuple[FormSearch, Callable[[Grouped], list[Block]]]:
        """The search on the whitened, compressed data, and the way back to the data's units."""
        request = self.request
        limits = self.request.limits
        rank = min(_PILOT_RANK, *limits.widths)
        cp = StructureLimits(limits.shape, None, (1, 1, 1), (rank,) * 3, rank, slack=ROUGH_SLACK)
        with collect_notices():
            setup, state, *_ = prepare_fit(request.changed(limits=cp, kind="cp"))
        room = replace(limits, largest=tuple(map(min, limits.widths, limits.shape)))
        general = Search(setup.data, setup.model, room, request.rng)
        compression, weights, *_ = general.view_around(state)
        signed = [family.signed for family in setup.model.families]
        mode = self._single_mode
        assert mode is not None
        most_columns = min(np.delete(limits.widths, mode))
        search = FormSearch(compression, mode, signed, most_columns, request.rng)

        def restore(fit: Grouped) -> list[Block]:
            blocks = reweighted(search.list_blocks(fit), weights, -0.5)
            return [Block(core * setup.data.scale, factors) for core, factors in blocks]

        return search, restore

    @property
    def _has_tied_search(self) -> bool:
        """Whether the least-squares search over tied CP components applies."""
        return self._single_mode is not None and isinstance(self.request.init, str)

    @property
    def _is_plain(self) -> bool:
        """Whether the model is sure to be signed, with Gaussian noise of one level."""
        request = self.request
        is_signed = all(family is None or family.signed for family in request.constraints)
        is_even = not request.choice.groups and request.scale is None
        is_gaussian = request.choice.name == "gaussian" and request.given.sigma is None
        return is_signed and not request.nonnegative_core and is_even and is_gaussian

    def _fix_structure(self, blocks: list[Block], tally: Tally | None = None) -> Request:
        """Return the request for exactly these blocks' ranks, with the blocks as its start."""
        terms = Terms.from_blocks(blocks)
        fixed = StructureLimits.fixed(self.request.limits.shape, terms.structure.ranks)
        return self.request.changed(limits=fixed, init=terms, warm=True, n_init=None, tally=tally)

    def _search_within(self, request: Request) -> Request:
        """Return the request for what the general search finds, with the strongest block first.

        A block is filled up to the ranks that the form gives.
        """
        with collect_notices():
            setup, state, *_ = prepare_fit(request)
        form = request.limits.form
        found = extract_supported_blocks(state) or state.terms.blocks()[:1]
        found.sort(key=lambda block: -np.sum(conformed(block).core ** 2))
        blocks = []
        for core, factors in found:
            rank = tuple(given or own for given, own in zip(form, core.shape, strict=True))
            blocks.append(padded(Block(core * setup.data.scale, factors), rank))
        return self._fix_structure(blocks, setup.tally)

    def pose_best(self) -> Request:
        """Return the request for the structure that the data support.

        It comes from the general search, whose moves keep to the form. Where that cannot merge a
        CP fit's components into blocks, the search over tied components gives it a start.
        """
        request = self.request
        if self._has_tied_search and not self._is_plain:
            search, restore = self._pilot
            # At a lower price than the ELBO's, it would go on adding blocks to a tiny tensor.
            search = replace(search, price=FREEDOM_COST)
            blocks = restore(search.choose_blocks(request.limits.max_blocks))
            request = request.changed(init=Terms.from_blocks(blocks), warm=True)
        return self._search_within(request)

    def pose_count(self, count: int) -> Request:
        """Return the request for ``count`` blocks of stable sizes."""
        if self._has_tied_search:
            search, restore = self._pilot
            return self._fix_structure(restore(search.choose_stable_sizes(count)))
        limits = replace(self.request.limits, max_blocks=count)
        return self._search_within(self.request.changed(limits=limits))


def settle_form(request: Request) -> Request:
    """Return the request with the structure that the data support, and a start."""
    with single_thread(), showing_search(request.verbose):
        settled = FormFinder(request).pose_best()
    cautions.warn_of_full_modes(settled.limits.widths, request.limits)
    return settled


@dataclass(frozen=True, eq=False)
class FormProblem(EngineProblem):
    """A problem whose rank counts blocks of the request's form, each with a size of its own."""

    look_ahead = _LOOK_AHEAD

    _finders: dict[Request, FormFinder] = field(default_factory=dict)

    def limits(self, rank: int, shape: tuple[int, ...] | None = None) -> StructureLimits:
        limits = self.request.limits
        if shape is None:
            return limits
        largest = tuple(map(min, limits.largest, shape))
        form = tuple(own and min(own, n) for own, n in zip(limits.form, shape, strict=True))
        return replace(limits, shape=shape, largest=largest, form=form)

    def fit(self, request: Request, rank: int) -> Fit:
        if request not in self._finders:
            limits = self.limits(rank, request.given.shape)
            self._finders[request] = FormFinder(request.changed(limits=limits))
        finder = self._finders[request]
        return fit_roughly(finder.pose_count(min(rank, request.limits.max_blocks)), ROUGH_SLACK)

    def drop_weakest(self, larger: Fit, rank: int) -> Fit:
        """Return the usual fit of one block fewer, which must not inherit the larger sizes."""
        return self.fit_rank(max(len(larger.posterior.block_ranks) - 1, 1))
