"""The tuned constants of unmixing."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    #: Pixels darker than this many standard deviations of the noise have no direction.
    least_brightness: float = 5.0
    #: The share of the pixels that are averaged to a spectrum, at least. Rare materials need it
    #: small. Pixels within this many standard deviations of being among them count too.
    pure_share: float = 0.01
    pure_deviations: float = 2.0
    purity_turns: int = 6
    #: A material has no pure pixels if its purest hold this many standard deviations of another.
    impure_deviations: float = 5.0
    #: Pixels are exact mixtures if their shares' sum varies by less than this many times the noise.
    inexact_sums: float = 2.0
    #: Turns between filling a scene's holes and projecting it.
    filling_turns: int = 10
    #: The noise in a share with which the search for an enclosing simplex begins.
    first_blur: float = 0.03
    #: A material is as bright as this quantile of its pixels, so that darker ones can be mixtures.
    bright_quantile: float = 0.99
    #: Exchanges for each material that find a pixel's shares. More only cycle on rounding errors.
    pivots: int = 3
    #: Sweeps of coordinate descent for a map's non-negative factors.
    map_sweeps: int = 500
    #: How many times more surely the shares sum to one than the data alone would say. More
    #: would make a misfit of all shade.
    sum_weight: float = 30.0
    #: Multiplies the user's tolerance. A map settles long before its factors, which are not unique.
    unmixing_tolerance: float = 10.0
    #: Materials vary if the first direction beyond theirs has this many times the noise's energy.
    #: Real scenes have fifty and more, and exact mixtures little over one.
    variation: float = 5.0
    #: A band varies by at most this share of its value. More would be cut off at zero, which
    #: would lift the dark bands of a material such as water.
    most_variation: float = 0.5
    #: The share at which a pixel counts as typical of a material, and the turns of averaging them.
    #: These and the next were set on two scenes, where any share from 0.8 to 0.9 helps.
    typical_share: float = 0.85
    typical_turns: int = 25
    #: The least share of the pixels that are averaged, which frees a start at a few odd ones.
    least_typical: float = 0.025
    #: A scene has shade if its shares' sums vary by this much beyond noise.
    least_shade: float = 0.03
    #: The most materials that are counted, and how far above the noise's edge each must stand.
    most_materials: int = 12
    above_noise: float = 1.3


UNMIXING = Settings()
