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
from ...search.blocks import extract_supported_blocks, reweighted
from ...search.limits import StructureLimits, padded
from ...search.rounds import Search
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

    def _search_within(self, most_blocks: int) -> list[Block]:
        """Return the blocks of the general search, filled up to the ranks that were given."""
        limits = replace(self.request.limits, max_blocks=most_blocks)
        with collect_notices():
            setup, state, *_ = prepare_fit(self.request.changed(limits=limits))
        return [
            padded(
                Block(core * setup.data.scale, factors),
                tuple(given or own for given, own in zip(limits.form, core.shape, strict=True)),
            )
            for core, factors in extract_supported_blocks(state) or state.terms.blocks()[:1]
        ]

    def pose(self, count: int | None = None) -> Request:
        """Return the request for the best structure, or for ``count`` blocks of stable sizes."""
        limits = self.request.limits
        if self._single_mode is None or not isinstance(self.request.init, str):
            blocks = self._search_within(count or limits.max_blocks)
        else:
            search, restore = self._pilot
            if count:
                blocks = restore(search.choose_stable_sizes(count))
            else:
                blocks = restore(search.choose_blocks(limits.max_blocks))
        terms = Terms.from_blocks(blocks)
        fixed = StructureLimits.fixed(limits.shape, terms.structure.ranks)
        return self.request.changed(limits=fixed, init=terms, warm=True, n_init=None)


def settle_form(request: Request) -> Request:
    """Return the request with the structure that the data support, and a start."""
    with single_thread(), showing_search(request.verbose):
        settled = FormFinder(request).pose()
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
        return fit_roughly(finder.pose(min(rank, request.limits.max_blocks)), ROUGH_SLACK)

    def drop_weakest(self, larger: Fit, rank: int) -> Fit:
        """Return the usual fit of one block fewer, which must not inherit the larger sizes."""
        return self.fit_rank(max(len(larger.posterior.block_ranks) - 1, 1))
