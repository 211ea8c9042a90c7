"""Gaussian noise whose relative size is known for each entry."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

from ...data.entries import Moments, known_weights
from ...data.tensor import Data
from ...data.tiles import Tile, Weights
from ..state import Noise, State
from .gaussian import Gaussian


@dataclass(frozen=True, eq=False)
class KnownErrors(Gaussian):
    """This likelihood has Gaussian noise with known relative sizes, and one learnt precision.

    The entries' weights never change, so a sweep costs what one with holes does.
    """

    entrywise = True

    def start(self, data: Data, precision: float, weights: Weights = ()) -> Noise:
        working = data.pseudo_observations(partial(_weigh_tile, data.moments()))
        return replace(super().start(data, precision), working=working)

    def moved_to(self, data: Data, state: State) -> Noise:
        return replace(state.noise, working=self.start(data, 1.0).working)

    def working_data(self, data: Data, noise: Noise) -> Data:
        assert noise.working is not None
        return noise.working

    def residual(self, data: Data, state: State) -> float:
        return data.residual(state.terms)  # the sweep's own is weighted


def _weigh_tile(moments: Moments, tile: Tile) -> Tile:
    """Return a tile's observations, weighted by their known precisions."""
    return known_weights(moments(tile))
