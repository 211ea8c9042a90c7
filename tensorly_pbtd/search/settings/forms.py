"""The tuned constants of the search for terms of rank one in one mode."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    #: The components of the pilot fit, which gives the weights and fills the holes.
    pilot_rank: int = 10
    #: The turns after which a size's rival starts are compared, and those that the winner gets.
    first_turns: int = 25
    most_turns: int = 200
    #: The blocks that try a further column. Others may have been standing in for the right one.
    widened: int = 3
    #: Numbers of blocks that are tried beyond the best. Wide blocks blend less than CP's do.
    look_ahead: int = 2
    #: The nats for each entry that a turn must gain.
    tolerance: float = 2e-6
    #: Nats that a parameter must earn. The best column that noise offers earns at most one.
    price: float = 1.5
    #: Columns, or blocks, in a row that must fail to pay, since two may be needed together.
    patience: int = 2
    #: Directions of noise give this many times their usual edge only by rare chance.
    edge_margin: float = 1.2


FORMS = Settings()
