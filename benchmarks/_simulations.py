"""Simulated studies with a known number of sources, and the nuisances that real ones have.

A source is what a scientist would count: a chemical, a biological process, a material. Shifts,
saturation, scatter, backgrounds and a tail of faint constituents all take further components in a
fit, and are not counted. Each function draws one study from its seed.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

Random = np.random.Generator

#: How often a study has each number of sources, from one up. Published models mostly have 2 to 6.
RANK_WEIGHTS = np.array([8, 15, 18, 17, 13, 11, 6, 4])


class Simulated(NamedTuple):
    """Some data, their number of sources, and the options that their owner would fit them with."""

    data: Any
    rank: int
    options: dict[str, Any]


def draw_between(rng: Random, low: float, high: float) -> float:
    """Return a number whose logarithm is uniform."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def draw_length(rng: Random, low: int, high: int) -> int:
    return round(draw_between(rng, low, high))


def happens(rng: Random, probability: float) -> bool:
    return bool(rng.random() < probability)


def draw_rank(rng: Random, most: int = len(RANK_WEIGHTS)) -> int:
    weights = RANK_WEIGHTS[:most]
    return 1 + int(rng.choice(most, p=weights / weights.sum()))


def draw_sizes(rng: Random, rank: int, widest_span: float) -> np.ndarray:
    """Return the sources' norms. The strongest is up to ``widest_span`` times the weakest."""
    span = draw_between(rng, 1.3, widest_span)
    return span ** -rng.random(rank)


def draw_tail(rng: Random, largest: float, count: int) -> np.ndarray:
    """Return the norms of faint constituents, which fade without a gap."""
    return largest * rng.uniform(0.55, 0.92) ** np.arange(count)


def resize(array: np.ndarray, norm: float) -> np.ndarray:
    return array * norm / (np.linalg.norm(array) or 1)


def add_up(terms: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the sum of some terms, stacked along the first axis, each at its own norm."""
    return sum(resize(term, size) for term, size in zip(terms, sizes, strict=True))


def draw_bands(rng: Random, count: int, width: float, positions: np.ndarray) -> np.ndarray:
    """Return ``count`` curves of one to three bands, at positions of shape (count, ..., length)."""
    curves = np.zeros(positions.shape)
    for curve, own in zip(curves, positions, strict=True):
        for band in range(rng.choice([1, 2, 3], p=[0.45, 0.4, 0.15])):
            height = rng.uniform(0.1, 1) if band else 1
            spread = width * draw_between(rng, 0.65, 1.5)
            curve += height * np.exp(-0.5 * ((own - rng.uniform(0.1, 0.9)) / spread) ** 2)
    return curves


class Spectrometer(NamedTuple):
    """The samples and axes of one spectral study, from which its constituents are drawn."""

    rng: Random
    shape: tuple[int, int, int]
    widths: tuple[float, float]
    dilution: np.ndarray
    scatter: float

    def draw_terms(self, count: int, shift: float) -> np.ndarray:
        """Return constituents, (count, I, J, K), whose bands move by ``shift`` widths."""
        rng = self.rng
        n_samples, n_rows, n_columns = self.shape
        amounts = self.dilution * np.exp(self.scatter * rng.normal(size=(count, n_samples)))
        drift = rng.normal(size=(n_samples, 1)) + 0.4 * rng.normal(size=(count, n_samples, 1))
        rows = np.linspace(0, 1, n_rows) + shift * self.widths[0] * drift
        columns = np.tile(np.linspace(0, 1, n_columns), (count, 1))
        profiles = draw_bands(rng, count, self.widths[0], rows)
        spectra = draw_bands(rng, count, self.widths[1], columns)
        return np.einsum("ri,rij,rk->rijk", amounts, profiles, spectra)


def saturate(rng: Random, signal: np.ndarray) -> np.ndarray:
    """Return the signal after an inner filter effect, or through a detector that flattens."""
    strength = draw_between(rng, 0.04, 1.0)
    if happens(rng, 0.3):
        return np.tanh(strength * signal / signal.max()) * signal.max() / strength
    absorbed = signal.mean(1, keepdims=True) + rng.random() * signal.mean(2, keepdims=True)
    return signal * np.exp(-strength * absorbed / absorbed.max())


def draw_ridge(rng: Random, shape: tuple[int, ...]) -> np.ndarray:
    """Return a diagonal line of scatter."""
    rows = np.linspace(0, 1, shape[1])[:, None]
    centres = rng.uniform(0.6, 1.4) * np.linspace(0, 1, shape[2]) + rng.uniform(-0.3, 0.3)
    heights = np.exp(rng.uniform(0.05, 0.5) * rng.normal(size=(shape[0], 1, 1)))
    return heights * np.exp(-0.5 * ((rows - centres) / rng.uniform(0.015, 0.05)) ** 2)


def draw_background(rng: Random, shape: tuple[int, ...]) -> np.ndarray:
    """Return a broad, sloping baseline, whose level varies a little or much."""
    slopes = [np.exp(0.6 * rng.normal() * np.linspace(-1, 1, length)) for length in shape[1:]]
    levels = 1 + draw_between(rng, 0.03, 0.8) * rng.normal(size=shape[0])
    return np.einsum("i,j,k->ijk", levels, *slopes)


def draw_instrument_noise(rng: Random, signal: np.ndarray) -> np.ndarray:
    """Return noise that may grow with the signal, correlate along an axis, or have spikes."""
    noise = rng.normal(size=signal.shape)
    if happens(rng, 0.3):
        noise += np.roll(noise, 1, axis=1) + np.roll(noise, 2, axis=1)
    if happens(rng, 0.6):
        noise *= np.sqrt(np.abs(signal) / np.abs(signal).mean() + draw_between(rng, 0.05, 2))
    if happens(rng, 0.2):
        noise /= np.sqrt(rng.chisquare(3, signal.shape))
    return noise


def simulate_spectra(rng: Random) -> Simulated:
    """Return a study of fluorescence or chromatography."""
    rank = draw_rank(rng)
    n_samples = max(draw_length(rng, 2, 130), (rank + 1) // 2, 2)
    shape = n_samples, draw_length(rng, 14, 60), draw_length(rng, 10, 40)
    widths = draw_between(rng, 0.05, 0.2), draw_between(rng, 0.05, 0.25)
    dilution = np.exp(rng.uniform(0, 0.9) * rng.normal(size=n_samples))
    lab = Spectrometer(rng, shape, widths, dilution, draw_between(rng, 0.2, 1.1))
    sizes = draw_sizes(rng, rank, 14)
    weakest = sizes.min()

    shift = draw_between(rng, 0.01, 0.4) if happens(rng, 0.5) else 0.0
    tensor = add_up(lab.draw_terms(rank, shift), sizes)
    if happens(rng, 0.35):
        tensor = saturate(rng, tensor)
    if happens(rng, 0.6):
        tail = draw_tail(rng, weakest * draw_between(rng, 0.02, 0.4), 8)
        tensor += add_up(lab.draw_terms(len(tail), 0.0), tail)
    if happens(rng, 0.4):
        tensor += resize(draw_ridge(rng, shape), weakest * draw_between(rng, 0.04, 0.9))
    if happens(rng, 0.4):
        tensor += resize(draw_background(rng, shape), weakest * draw_between(rng, 0.03, 0.5))
    if happens(rng, 0.15) and n_samples > 8:  # one contaminated sample
        tensor[0] += resize(lab.draw_terms(1, 0.0)[0, 0], weakest * draw_between(rng, 0.1, 0.7))
    tensor += resize(draw_instrument_noise(rng, tensor), weakest * draw_between(rng, 0.02, 1.5))

    options: dict[str, Any] = {"constraints": "nonneg"} if happens(rng, 0.8) else {}
    if happens(rng, 0.25):
        tensor /= np.linalg.norm(tensor, axis=(1, 2), keepdims=True)
    return Simulated(tensor, rank, options)


def draw_correlated_factors(
    rng: Random, themes: list[np.ndarray], shares: np.ndarray, count: int
) -> list[np.ndarray]:
    """Return factors whose columns each have a share of their variance from a common theme."""
    return [
        np.sqrt(share) * theme + np.sqrt(1 - share) * rng.normal(size=(len(theme), count))
        for theme, share in zip(themes, shares, strict=True)
    ]


def multiply_out(factors: list[np.ndarray]) -> np.ndarray:
    return np.einsum("ir,jr,kr->rijk", *factors)


def simulate_cohort(rng: Random) -> Simulated:
    """Return subjects by features by conditions, with much noise and a long tail of processes."""
    rank = draw_rank(rng)
    shape = draw_length(rng, 10, 220), draw_length(rng, 8, 50), draw_length(rng, 4, 24)
    sizes = draw_sizes(rng, rank, 6)
    weakest = sizes.min()
    themes = [rng.normal(size=(length, 1)) for length in shape]
    shares = rng.random(3) * [0.45, 0.5, 0.85]

    factors = draw_correlated_factors(rng, themes, shares, rank)
    tensor = add_up(multiply_out(factors), sizes)
    if happens(rng, 0.5) and rank > 1:  # the processes interact
        core = rng.normal(size=(rank,) * 3)
        interactions = np.einsum("abc,ia,jb,kc->ijk", core, *factors, optimize=True)
        tensor += resize(interactions, weakest * draw_between(rng, 0.1, 0.9))
    if happens(rng, 0.8):
        tail = draw_tail(rng, weakest * rng.uniform(0.2, 0.75), 12)
        faint = draw_correlated_factors(rng, themes, shares, len(tail))
        tensor += add_up(multiply_out(faint), tail)

    # Each subject has levels of its own, for each feature and for each condition.
    noise = rng.normal(size=shape)
    noise += rng.random() * rng.normal(size=(shape[0], shape[1], 1))
    noise += 0.7 * rng.random() * rng.normal(size=(shape[0], 1, shape[2]))
    if happens(rng, 0.6):
        noise *= np.exp(
            0.4 * rng.normal(size=(shape[1], 1)) + 0.3 * rng.normal(size=(shape[0], 1, 1))
        )
    tensor += resize(noise, weakest * draw_between(rng, 0.4, 4))
    if happens(rng, 0.7):
        tensor -= tensor.mean(0)
    return Simulated(tensor, rank, {})


def simulate_textbook(rng: Random) -> Simulated:
    """Return CP data as a simulation study has them: white noise, and little or nothing else."""
    rank = int(rng.integers(1, 13)) if happens(rng, 0.25) else draw_rank(rng)
    shape = [draw_length(rng, max(rank, 6), 45) for _ in range(3)]
    is_positive = happens(rng, 0.55)
    power = rng.choice([1, 2, 3])
    factors = [
        rng.random((n, rank)) ** power if is_positive else rng.normal(size=(n, rank)) for n in shape
    ]
    if happens(rng, 0.12) and rank > 1:  # a dilution series
        factors[0][:, 1] = factors[0][:, 0]
    sizes = draw_sizes(rng, rank, 4)
    tensor = add_up(multiply_out(factors), sizes)
    noise = sizes.min() * draw_between(rng, 0.003, 1.5)
    if happens(rng, 0.25):
        tensor += resize(draw_ridge(rng, tensor.shape), sizes.min() * draw_between(rng, 0.02, 0.2))
    tensor += resize(rng.normal(size=shape), noise)
    options = {"constraints": "nonneg"} if is_positive and happens(rng, 0.5) else {}
    return Simulated(tensor, rank, options)


def simulate_noise(rng: Random) -> Simulated:
    """Return a study with no source at all, whose noise may be uneven or have heavy tails."""
    shape = [draw_length(rng, 6, 50) for _ in range(3)]
    tensor = rng.normal(size=shape)
    if happens(rng, 0.4):
        tensor *= np.exp(0.3 * rng.normal(size=(shape[0], 1, 1)) + 0.3 * rng.normal(size=shape[2]))
    if happens(rng, 0.2):
        tensor /= np.sqrt(rng.chisquare(5, shape))
    return Simulated(tensor, 0, {"constraints": "nonneg"} if happens(rng, 0.4) else {})


def simulate_cp(seed: int) -> Simulated:
    rng = np.random.default_rng([seed, 1])
    kinds = simulate_spectra, simulate_cohort, simulate_textbook, simulate_noise
    return kinds[rng.choice(4, p=[0.48, 0.29, 0.19, 0.04])](rng)


def simulate_runs(seed: int) -> Simulated:
    """Return chromatograms whose peaks drift together, and a little on their own."""
    rng = np.random.default_rng([seed, 2])
    rank = 0 if happens(rng, 0.08) else draw_rank(rng, 4)
    shape = draw_length(rng, 5, 20), draw_length(rng, 25, 50), draw_length(rng, 12, 30)
    if not rank:
        return Simulated(rng.normal(size=shape), 0, {})
    width = draw_between(rng, 0.04, 0.09)
    drift = 0.05 * rng.normal(size=(shape[0], 1))
    stray = draw_between(rng, 0.01, 0.3) if happens(rng, 0.6) else 0.0
    drift = drift + stray * width * rng.normal(size=(rank, shape[0], 1))
    centres = 0.5 + width * rng.uniform(0.8, 2) * (np.arange(rank) - (rank - 1) / 2)
    times = np.linspace(0, 1, shape[1]) - centres[:, None, None] - drift
    spectra = draw_bands(rng, rank, 0.15, np.tile(np.linspace(0, 1, shape[2]), (rank, 1)))
    amounts = np.exp(draw_between(rng, 0.25, 0.9) * rng.normal(size=(rank, shape[0])))
    terms = np.einsum("ri,rij,rk->rijk", amounts, np.exp(-0.5 * (times / width) ** 2), spectra)
    sizes = draw_sizes(rng, rank, 8)
    tensor = add_up(terms, sizes)
    if happens(rng, 0.3):
        tensor = saturate(rng, tensor)
    if happens(rng, 0.4):
        tensor += resize(draw_background(rng, shape), sizes.min() * draw_between(rng, 0.02, 0.3))
    noise = draw_instrument_noise(rng, tensor) if happens(rng, 0.6) else rng.normal(size=shape)
    return Simulated(tensor + resize(noise, sizes.min() * draw_between(rng, 0.02, 0.7)), rank, {})


def simulate_blocks(seed: int) -> Simulated:
    """Return sources that are each a profile over the samples times a matrix of low rank."""
    rng = np.random.default_rng([seed, 3])
    rank = 0 if happens(rng, 0.06) else draw_rank(rng, 4)
    shape = draw_length(rng, 10, 30), draw_length(rng, 14, 26), draw_length(rng, 14, 26)
    is_fixed = happens(rng, 0.3)
    options = {"block_rank": (1, 2, 2) if is_fixed else (1, "auto", "auto")}
    if not rank:
        return Simulated(rng.normal(size=shape), 0, options)
    draw = rng.random if happens(rng, 0.5) else rng.standard_normal

    def draw_block(width: int) -> np.ndarray:
        matrix = draw((shape[1], width)) ** 3 @ draw((width, shape[2])) ** 3
        return np.multiply.outer(draw(shape[0]), matrix)

    sizes = draw_sizes(rng, rank, 5)
    widths = [2] * rank if is_fixed else rng.integers(1, 4, rank)
    tensor = add_up(np.array([draw_block(width) for width in widths]), sizes)
    if happens(rng, 0.5):
        tail = draw_tail(rng, sizes.min() * draw_between(rng, 0.02, 0.3), 6)
        tensor += add_up(np.array([draw_block(1) for _ in tail]), tail)
    if happens(rng, 0.3):
        tensor += resize(draw_ridge(rng, shape), sizes.min() * draw_between(rng, 0.03, 0.3))
    noise = draw_instrument_noise(rng, tensor) if happens(rng, 0.4) else rng.normal(size=shape)
    return Simulated(
        tensor + resize(noise, sizes.min() * draw_between(rng, 0.03, 1)), rank, options
    )


def simulate_scene(seed: int) -> Simulated:
    """Return a hyperspectral scene, whose materials may vary and lie in shade."""
    rng = np.random.default_rng([seed, 4])
    rank = max(draw_rank(rng, 7), 2)
    side = draw_length(rng, 16, 50)
    n_bands = draw_length(rng, 20, 120)
    bands = np.tile(np.linspace(0, 1, n_bands), (rank, 1))
    spectra = rng.uniform(0, 0.5) + draw_bands(rng, rank, draw_between(rng, 0.08, 0.3), bands)
    spectra *= draw_sizes(rng, rank, 8)[:, None]
    waves = np.cos(np.pi * np.outer(np.linspace(0, 1, side), np.arange(5)))
    fields = waves @ rng.normal(size=(rank, 5, 5)) @ waves.T
    shares = np.exp(draw_between(rng, 0.4, 3) * fields)
    shares /= shares.sum(0)

    scene = np.einsum("rij,rk->ijk", shares, spectra)
    if happens(rng, 0.7):  # each material's spectrum changes from place to place, in many ways
        changes = draw_tail(rng, draw_between(rng, 0.01, 0.3), 10)
        for order, size in enumerate(changes, start=1):
            change = spectra * np.cos(np.pi * order * bands / 2 + rng.uniform(0, 6, (rank, 1)))
            amounts = shares * rng.normal(size=shares.shape)
            scene += size * np.einsum("rij,rk->ijk", amounts, change)
    if happens(rng, 0.3):  # light that has met two materials
        scene += draw_between(rng, 0.02, 0.3) * scene**2 / scene.max()
    if happens(rng, 0.5):
        scene *= np.exp(rng.uniform(0.05, 0.3) * rng.normal(size=(side, side, 1)))
    scene += resize(
        rng.normal(size=scene.shape), np.linalg.norm(scene) * draw_between(rng, 0.003, 0.1)
    )
    return Simulated(scene, rank, {})


def simulate_coupled(seed: int) -> Simulated:
    """Return a cohort's tensor with a tail of weak processes, and a table that shares some."""
    rng = np.random.default_rng([seed, 5])
    rank = draw_rank(rng, 5)
    shape = draw_length(rng, 25, 80), draw_length(rng, 8, 25), draw_length(rng, 6, 16)
    themes = [rng.normal(size=(length, 1)) for length in shape]
    shares = rng.random(3) * 0.5
    factors = draw_correlated_factors(rng, themes, shares, rank)
    sizes = draw_sizes(rng, rank, 4)
    tail = draw_tail(rng, sizes.min() * draw_between(rng, 0.05, 0.7), 8)
    faint = draw_correlated_factors(rng, themes, shares, len(tail))
    tensor = add_up(multiply_out(factors), sizes) + add_up(multiply_out(faint), tail)
    tensor += resize(rng.normal(size=shape), sizes.min() * draw_between(rng, 0.3, 2))

    n_private = int(rng.integers(3))
    shared = factors[0][:, : rng.integers(1, rank + 1)]
    scores = np.hstack([shared, rng.normal(size=(shape[0], n_private))])
    table = scores @ rng.normal(size=(scores.shape[1], 25)) + 0.3 * rng.normal(size=(shape[0], 25))
    return Simulated([tensor, table], rank + n_private, {})


SIMULATORS = {
    "cp": simulate_cp,
    "parafac2": simulate_runs,
    "blocks": simulate_blocks,
    "materials": simulate_scene,
}
