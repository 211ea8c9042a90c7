"""Seeded random combinations of the options, each with data that follow its model.

A new model or option joins the common checks by being drawn here.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit

from tensorly_pbtd import calibrate, pbtd, pcoupled, pcp, pparafac2, ptucker
from tensorly_pbtd.structure.terms import Block, Terms
from tests.support import host

NAMES, SHAPE = ("sample", "time", "channel"), (22, 18, 15)
MODELS = {
    "cp": (pcp, 2, [(1, 1, 1)] * 2),
    "tucker": (ptucker, (2, 2, 2), [(2, 2, 2)]),
    "btd": (pbtd, [(2, 2, 1), (1, 1, 1)], [(2, 2, 1), (1, 1, 1)]),
}
COUNTS = ("poisson", "negative_binomial")
LIKELIHOODS = ("gaussian", "student", "gaussian", "power", "gaussian", *COUNTS, "bernoulli")
STD, DISPERSION, DOF = 0.1, 8.0, 4


def shuffle_slices(array, rng, dims=None):
    """The labelled array with the slices of these modes, or of all, in a random order."""
    return array.isel({dim: rng.permutation(array.sizes[dim]) for dim in dims or array.dims})


@dataclass(frozen=True, eq=False)
class Case:
    """``arrays`` has the data, their mask, the signal, and any sigma or exposure, all labelled."""

    model: str
    rank: object
    options: dict
    arrays: dict

    @property
    def has_units(self):
        return self.options.get("likelihood") not in (*COUNTS, "bernoulli")

    @property
    def known(self):
        return {name: self.arrays[name] for name in ("sigma", "exposure") if name in self.arrays}

    @property
    def keywords(self):
        return {**self.options, **self.known, "mask": self.arrays["mask"], "random_state": 0}

    @cached_property
    def fit(self):
        return MODELS[self.model][0](self.arrays["data"], self.rank, **self.keywords)

    # A model whose result has another form overrides these, and gives them in the tensor's form.

    def predict(self, fit):
        return [host(part) for part in fit.predict(return_std=True)]

    def interval(self, fit, level, noise=False):
        return [host(end) for end in fit.interval(level, noise=noise)]

    def scores(self):
        q = self.fit.posterior.factors[0]
        return host(q.mean), host(q.std)

    def transform(self, rows):
        parts = {"tensor": self.arrays["data"], "mask": self.arrays["mask"], **self.known}
        return host(self.fit.transform(**{name: part[rows] for name, part in parts.items()}))

    def explained_variances(self):
        """Return what the diagnosis says, and what the fit's own error does."""
        report = self.fit.diagnose(self.arrays["data"], mask=self.arrays["mask"])
        return report.explained_variance, 1 - self.fit.relative_error**2

    def draw_axes(self, rng):
        return np.roll(range(3), rng.integers(1, 3))

    def labelled(self, values):
        return self.arrays["data"].copy(data=values)

    def with_arrays(self, **arrays):
        return replace(self, arrays=self.arrays | arrays)

    def shuffled(self, rng):
        """The same case, with its modes in another order, and each array's slices in its own."""
        axes = self.draw_axes(rng)
        arrays = {
            name: shuffle_slices(array, rng).transpose(*np.take(NAMES, axes))
            for name, array in self.arrays.items()
        }
        rank = np.take(self.rank, axes, -1).tolist() if np.ndim(self.rank) else self.rank
        return replace(self, rank=rank, arrays=arrays)

    def __repr__(self):
        words = [self.model, f"rank={self.rank}", *self.known]
        return " ".join(words + [f"{name}={value}" for name, value in self.options.items()])


class CoupledCase(Case):
    """Two data sets, which are the channels below and above ``SPLIT``. The second has own units."""

    SPLIT, UNIT = 13, 1e5

    def split(self, array, unit=1):
        is_low = array.channel < self.SPLIT
        return {"low": array.sel(channel=is_low), "high": unit * array.sel(channel=~is_low)}

    def join(self, parts):
        data = self.arrays["data"]
        is_low, axis = data.channel.values < self.SPLIT, data.get_axis_num("channel")
        joined = np.concatenate([host(parts["low"]), host(parts["high"]) / self.UNIT], axis)
        return joined.take(np.argsort(np.argsort(~is_low, kind="stable")), axis)

    def join_pairs(self, pairs):
        return [self.join({name: pair[n] for name, pair in pairs.items()}) for n in range(2)]

    @cached_property
    def fit(self):
        keywords = self.keywords | {"mask": self.split(self.arrays["mask"], True)}
        return pcoupled(self.split(self.arrays["data"], self.UNIT), self.rank, "sample", **keywords)

    def predict(self, fit):
        return self.join_pairs(fit.predict(return_std=True))

    def interval(self, fit, level, noise=False):
        return self.join_pairs(fit.interval(level, noise))

    def scores(self):
        return host(self.fit.scores), host(self.fit.score_stds)

    def transform(self, rows):
        data, mask = self.arrays["data"][rows], self.arrays["mask"][rows]
        return host(self.fit.transform(self.split(data, self.UNIT), mask=self.split(mask, True)))

    def explained_variances(self):
        data, mask = (
            self.split(self.arrays["data"], self.UNIT),
            self.split(self.arrays["mask"], True),
        )
        reports = self.fit.diagnose(data, mask=mask)
        errors = self.fit.relative_error
        return [reports[k].explained_variance for k in data], [1 - errors[k] ** 2 for k in data]


class Parafac2Case(Case):
    """Runs of one length. Each mode has a role of its own, so the modes keep their order."""

    @cached_property
    def fit(self):
        return pparafac2(self.arrays["data"], self.rank, **self.keywords)

    def predict(self, fit):
        return [np.array(list(map(host, runs))) for runs in fit.predict(return_std=True)]

    def interval(self, fit, level, noise=False):
        return [np.array(list(map(host, runs))) for runs in fit.interval(level, noise)]

    def transform(self, rows):
        return host(self.fit.transform(self.arrays["data"][rows], mask=self.arrays["mask"][rows]))

    def draw_axes(self, rng):
        return np.arange(3)


@dataclass(frozen=True, eq=False, repr=False)
class CalibrationCase(Case):
    """``amounts`` has each sample's true amount, and ``standards`` names the known ones."""

    amounts: pd.Series
    standards: list

    def calibrate(self, level):
        known = self.amounts[self.standards]
        known = known.reindex(self.arrays["data"].sample.values)
        return calibrate(self.arrays["data"], known, self.rank, level, **self.keywords)

    @cached_property
    def calibration(self):
        return self.calibrate(0.8)

    @property
    def fit(self):
        return self.calibration.fit

    def draw_axes(self, rng):
        return np.array([0, 2, 1])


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
    arrays = mask_and_label(arrays, times, rng)
    return Case(model, "auto" if model == "cp" and rng.random() < 0.5 else rank, options, arrays)


def mask_and_label(arrays, times, rng, shares=(0.0, 0.15, 0.3)):
    arrays = arrays | {"mask": rng.random(SHAPE) > rng.choice(shares)}
    labels = rng.permutation([f"s{n}" for n in range(SHAPE[0])]), times, np.arange(SHAPE[2]) + 5
    coordinates = list(zip(NAMES, labels, strict=True))
    return {name: xr.DataArray(array, coordinates) for name, array in arrays.items()}


def measure(signal, options, rng, shares):
    """Return the labelled arrays of a signal with Gaussian noise, in units far from one."""
    signal, std = signal / np.sqrt(np.mean(signal**2)), STD
    for group in options.get("noise", ()):
        std = std * np.exp(0.5 * rng.normal(size=spanning(group)))
    unit = 10.0 ** rng.choice([-7, 6])
    arrays = {"data": unit * (signal + std * rng.normal(size=SHAPE)), "signal": unit * signal}
    # With many parameters, a fit lies nearer to its own data than to a new measurement.
    arrays["replicate"] = unit * (signal + std * rng.normal(size=SHAPE))
    return mask_and_label(arrays, rng.permutation(SHAPE[1]), rng, shares)


def draw_coupled_case(seed):
    """One component is shared, and each data set has one of its own."""
    rng = np.random.default_rng([seed, 2])
    options = [{}, {"constraints": "nonneg"}, {"noise": ["time"]}, {"center": "sample"}][seed % 4]
    factors = [rng.normal(size=(length, 3)) for length in SHAPE]
    factors = [u**2 + 0.05 if "constraints" in options else u for u in factors]
    is_low = np.arange(SHAPE[2]) + 5 < CoupledCase.SPLIT
    factors[2][is_low, 1] = factors[2][~is_low, 2] = 0
    arrays = measure(np.einsum("ir,jr,kr->ijk", *factors), options, rng, (0.1, 0.25))
    return CoupledCase("coupled", ["auto", 3][seed // 2 % 2], options, arrays)


def draw_parafac2_case(seed):
    """Each run has the same cross products of its profiles, in a frame of its own."""
    rng = np.random.default_rng([seed, 3])
    options = [{}, {"noise": ["sample"]}, {"constraints": {"sample": "nonneg"}}][seed % 3]
    frames = np.linalg.qr(rng.normal(size=(*SHAPE[:2], 2)))[0]
    amounts, shared = rng.uniform(0.3, 2, (SHAPE[0], 2)), rng.normal(size=(SHAPE[2], 2))
    signal = frames @ [[1, 0.4], [0, 1]] * amounts[:, None] @ shared.T
    arrays = measure(signal, options, rng, [[0.1], [0.0]][seed % 2])
    return Parafac2Case("parafac2", [2, "auto"][seed // 3 % 2], options, arrays)


def draw_calibration_case(seed):
    """The first component is the analyte, whose amounts are known to 2% in half of the samples."""
    rng = np.random.default_rng([seed, 4])
    options = [{"constraints": "nonneg"}, {}][seed % 2] | {"likelihood": "gaussian"}
    scores, *loadings = (rng.uniform(0.1, 1, (length, 2)) ** 2 for length in SHAPE)
    arrays = measure(np.einsum("ir,jr,kr->ijk", scores, *loadings), options, rng, (0.1, 0.25))
    names = arrays["data"].sample.values
    amounts = pd.Series(1e-9 * (scores[:, 0] + 0.02 * rng.normal(size=SHAPE[0])), names)
    return CalibrationCase("calibrate", 2, options, arrays, amounts, list(names[::2]))


#: For each kind of case, what draws it, the seeds of the default run, and the number of all seeds.
KINDS = {
    "tensor": (draw_case, (3, 12, 21), 24),
    "coupled": (draw_coupled_case, (0,), 4),
    "parafac2": (draw_parafac2_case, (0,), 6),
    "calibrate": (draw_calibration_case, (0,), 2),
}
