"""Seeded random combinations of the options, each with data that follow its model.

A new model or option joins the common checks by being drawn here.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr
from scipy.special import expit

from tensorly_pbtd import pbtd, pcp, ptucker
from tensorly_pbtd.structure.terms import Block, Terms

NAMES, SHAPE = ("sample", "time", "channel"), (22, 18, 15)
MODELS = {
    "cp": (pcp, 2, [(1, 1, 1)] * 2),
    "tucker": (ptucker, (2, 2, 2), [(2, 2, 2)]),
    "btd": (pbtd, [(2, 2, 1), (1, 1, 1)], [(2, 2, 1), (1, 1, 1)]),
}
COUNTS = ("poisson", "negative_binomial")
LIKELIHOODS = ("gaussian", "student", "gaussian", "power", "gaussian", *COUNTS, "bernoulli")
STD, DISPERSION, DOF = 0.1, 8.0, 4


@dataclass(frozen=True, eq=False)
class Case:
    """``arrays`` has the data, their mask, the signal, and any sigma or exposure, all labelled."""

    model: str
    rank: object
    options: dict
    arrays: dict

    @property
    def has_units(self):
        return self.options["likelihood"] not in (*COUNTS, "bernoulli")

    @property
    def known(self):
        return {name: self.arrays[name] for name in ("sigma", "exposure") if name in self.arrays}

    @cached_property
    def fit(self):
        function, arrays = MODELS[self.model][0], self.arrays
        keywords = {**self.options, **self.known, "mask": arrays["mask"], "random_state": 0}
        return function(arrays["data"], self.rank, **keywords)

    def labelled(self, values):
        return self.arrays["data"].copy(data=values)

    def with_arrays(self, **arrays):
        return replace(self, arrays=self.arrays | arrays)

    def shuffled(self, rng):
        """The same case, with its modes and each mode's slices in a random order."""
        axes = np.roll(range(3), rng.integers(1, 3))
        orders = {name: rng.permutation(n) for name, n in zip(NAMES, SHAPE, strict=True)}
        arrays = {
            name: array.isel(orders).transpose(*np.take(NAMES, axes))
            for name, array in self.arrays.items()
        }
        rank = np.take(self.rank, axes, -1).tolist() if np.ndim(self.rank) else self.rank
        return replace(self, rank=rank, arrays=arrays)

    def __repr__(self):
        words = [self.model, f"rank={self.rank}", *self.known]
        return " ".join(words + [f"{name}={value}" for name, value in self.options.items()])


def draw_options(likelihood, rng):
    def happens(probability):
        return rng.random() < probability

    options = {"likelihood": likelihood}
    if likelihood == "power" or (likelihood != "bernoulli" and happens(0.35)):
        options["constraints"] = "nonneg"
    if happens(0.3):
        options["smooth"] = "time"
    if likelihood in ("gaussian", "student"):
        if happens(0.4):
            options["noise"] = [["sample"], ["channel"], [("time", "channel")]][rng.integers(3)]
        if "constraints" not in options and happens(0.5):
            options["center"] = ["sample", ("sample", "time")][rng.integers(2)]
        if options.get("noise") == ["channel"] and happens(0.6):
            options["scale"] = "channel"
    return options


def draw_terms(ranks, times, options, rng):
    """Return a tensor of this structure and of unit mean square, with no faint component."""
    positive, blocks = "constraints" in options, []
    for rank in ranks:
        factors = [rng.normal(size=size) for size in zip(SHAPE, rank, strict=True)]
        if "smooth" in options:
            waves = np.arange(rank[1]) + 1 + 2 * len(blocks) + rng.random(rank[1])
            factors[1] = np.cos(np.outer(times, waves) * 2 + rng.uniform(0, 6, rank[1]))
        factors = [u**2 + 0.05 if positive else u for u in factors]
        core = np.zeros(rank)
        core[tuple(np.arange(max(rank)) % width for width in rank)] = 1
        blocks.append(Block(core, [u / np.linalg.norm(u, axis=0) for u in factors]))
    tensor = Terms.from_blocks(blocks).to_tensor()
    return tensor / np.sqrt(np.mean(tensor**2))


def spanning(names):
    return [n if name in names else 1 for name, n in zip(NAMES, SHAPE, strict=True)]


def draw_measurements(terms, options, rng):
    arrays, std, signal = {}, np.full(SHAPE, STD), terms
    for group in options.get("noise", ()):
        std *= np.exp(0.5 * rng.normal(size=spanning(group)))
    if "scale" not in options and rng.random() < 0.3:
        arrays["sigma"] = 1e-3 * np.exp(0.5 * rng.normal(size=SHAPE))
        std *= 1e3 * arrays["sigma"]
    if "center" in options:
        others = [name for name in NAMES if name not in options["center"]]
        signal = signal + 20 + 5 * rng.normal(size=spanning(others))
    if options["likelihood"] == "power":
        std *= (signal + 0.03) ** 0.75
    noise = rng.standard_t(DOF, SHAPE) if options["likelihood"] == "student" else None
    data = signal + std * (rng.normal(size=SHAPE) if noise is None else noise)
    unit = 10.0 ** rng.choice([-7, 6])
    if "scale" in options:
        unit = unit * 10 ** rng.uniform(-1, 1, spanning(["channel"]))
    return arrays | {"data": unit * data, "signal": unit * signal}


def draw_counts(terms, options, rng):
    arrays, rate = {}, 30 * terms if "constraints" in options else np.exp(terms)
    if rng.random() < 0.6:
        arrays["exposure"] = np.broadcast_to(np.exp(rng.uniform(1, 4, spanning(["sample"]))), SHAPE)
        rate = rate * arrays["exposure"]
    is_mixed = options["likelihood"] == "negative_binomial"
    gain = rng.gamma(DISPERSION, 1 / DISPERSION, SHAPE) if is_mixed else 1
    return arrays | {"data": 1.0 * rng.poisson(rate * gain), "signal": rate}


def draw_binary(terms, options, rng):
    probability = expit(3 * terms)
    return {"data": 1.0 * (rng.random(SHAPE) < probability), "signal": probability}


def draw_case(seed):
    rng, likelihood = np.random.default_rng([seed, 1]), LIKELIHOODS[seed % len(LIKELIHOODS)]
    model, options = list(MODELS)[seed % len(MODELS)], draw_options(likelihood, rng)
    _, rank, ranks = MODELS[model]
    times = rng.permutation(np.linspace(0, 1, SHAPE[1]) + rng.uniform(0, 0.03, SHAPE[1]))
    draw = draw_counts if likelihood in COUNTS else draw_measurements
    draw = draw_binary if likelihood == "bernoulli" else draw
    arrays = draw(draw_terms(ranks, times, options, rng), options, rng)
    arrays["mask"] = rng.random(SHAPE) > rng.choice([0.0, 0.15, 0.3])
    labels = rng.permutation([f"s{n}" for n in range(SHAPE[0])]), times, np.arange(SHAPE[2]) + 5
    coordinates = list(zip(NAMES, labels, strict=True))
    arrays = {name: xr.DataArray(array, coordinates) for name, array in arrays.items()}
    return Case(model, "auto" if model == "cp" and rng.random() < 0.5 else rank, options, arrays)
