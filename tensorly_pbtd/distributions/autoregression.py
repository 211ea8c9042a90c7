"""Columns that follow an Ornstein-Uhlenbeck process along a mode, each with its own length.

Two entries a gap apart have the correlation r = exp(-gap / length), and each has the variance
1 / precision whatever the length. Twice the energy of a column u is its precision times

    sum of u^2 + sum over neighbours of c (u - u')^2 - h (u^2 + u'^2),

with c = r / (1 - r^2) and h = r / (1 + r). A non-negative column is the absolute value of such a
process. A length of zero gives independent entries.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

#: The lengths that a column may have, in typical gaps. The longest makes it a constant.
LENGTHS = np.concatenate([[0.0], np.geomspace(0.2, 1e6, 111)])
# Half of the prior's mass is on no smoothness at all.
_LOG_PRIOR = np.log(np.where(LENGTHS == 0, 0.5, 0.5 / (len(LENGTHS) - 1)))
_LEAST_GAP = 1e-3  # of the typical one; nearer neighbours would make the precision singular
_GAP_STEP = 0.01  # gaps within this share of each other are taken as equal, to keep tables small
_WAVES = 6  # cosines in a random curve: enough to overlap any slow one
_NEGLIGIBLE = 1e-12  # a length's posterior probability


class Neighbours(NamedTuple):
    """For each pair of neighbours and each column: E[(u - u')^2] and E[u^2 + u'^2].

    ``products`` are those of the means, for non-negative columns only.
    """

    differences: np.ndarray
    sums: np.ndarray
    products: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        mean: np.ndarray,
        variance: np.ndarray | float = 0.0,
        cross: np.ndarray | float = 0.0,
        signed: bool = True,
    ) -> Neighbours:
        variance = np.broadcast_to(variance, mean.shape)
        spread = variance[1:] + variance[:-1]
        return cls(
            np.diff(mean, axis=0) ** 2 + spread - 2 * cross,
            mean[1:] ** 2 + mean[:-1] ** 2 + spread,
            None if signed else mean[1:] * mean[:-1],
        )


class Links(NamedTuple):
    """The posterior of the lengths, as what it adds to the prior of independent entries.

    Attributes
    ----------
    diagonal : (I, R), added to each entry's precision, in units of the column's
    pull : (I - 1, R), minus the precision between neighbours, in the same units
    lengths : (R,), in typical gaps
    energy : (R,), added to the column's expected sum of squares
    bound : the rest of what it adds to the ELBO
    """

    diagonal: np.ndarray
    pull: np.ndarray
    lengths: np.ndarray
    energy: np.ndarray
    bound: float = 0.0


def _at_both_ends(values: np.ndarray) -> np.ndarray:
    padded = np.pad(values, ((1, 1), (0, 0)))
    return padded[1:] + padded[:-1]


@dataclass(frozen=True, eq=False)
class Axis:
    """A mode's slices along a line. Arrays over neighbours follow ``order``.

    Attributes
    ----------
    order : the slices, by rising position
    positions : in that order, in typical gaps
    """

    order: np.ndarray
    positions: np.ndarray

    @classmethod
    def at(cls, positions: np.ndarray) -> Axis:
        """For distinct, finite positions in any order and units."""
        order = np.argsort(positions)
        gaps = np.diff(positions[order]).astype(float)
        return cls(order, np.concatenate([[0], np.cumsum(gaps / np.median(gaps))]))

    def part(self, kept: np.ndarray) -> Axis:
        """Return the slices that ``kept`` marks, with the gaps that the others leave."""
        on = kept[self.order]
        return Axis(self.order[on], self.positions[on])

    def restored(self, ordered: np.ndarray) -> np.ndarray:
        """Rows along the line, in the slices' own order."""
        return ordered[np.argsort(self.order)]

    @cached_property
    def _tables(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Each gap's class; c and h by length and class; and each length's log weight."""
        steps = np.round(np.log(np.maximum(np.diff(self.positions), _LEAST_GAP)) / _GAP_STEP)
        distinct, classes, counts = np.unique(steps, return_inverse=True, return_counts=True)
        decay = np.exp(distinct * _GAP_STEP) / np.maximum(LENGTHS, 1e-9)[:, None]
        correlation = np.exp(-decay)
        innovation = -np.expm1(-2 * decay)
        weights = _LOG_PRIOR - np.log(innovation) @ counts / 2
        return classes, correlation / innovation, correlation / (1 + correlation), weights

    def log_joint(self, pairs: Neighbours, precision: np.ndarray) -> np.ndarray:
        """For each length and column, the expected log density over that of independent entries.

        For non-negative columns it is a lower bound, by Jensen's inequality.
        """
        classes, c, h, weights = self._tables

        def by_class(values: np.ndarray) -> np.ndarray:
            if c.shape[1] == 1:
                return values.sum(0, keepdims=True)
            return np.stack([np.bincount(classes, column) for column in values.T], axis=1)

        energy = c @ by_class(pairs.differences) - h @ by_class(pairs.sums)
        logs = weights[:, None] - precision * energy / 2
        if pairs.products is not None:
            for column, products in enumerate((precision * pairs.products).T):
                reflected = np.exp(-np.minimum(2 * c[:, classes] * products, 40))
                logs[:, column] += np.log1p(reflected).sum(1) - len(classes) * np.log(2)
        return logs

    def _links(
        self, probabilities: np.ndarray, pairs: Neighbours, pull: np.ndarray | None = None
    ) -> Links:
        classes, c, h, _ = self._tables
        coupling = (c.T @ probabilities)[classes]
        overlap = (h.T @ probabilities)[classes]
        energy = (coupling * pairs.differences - overlap * pairs.sums).sum(0)
        if pull is None:
            pull = coupling
        else:
            energy += 2 * ((coupling - pull) * pairs.products).sum(0)
        lengths = np.expm1(np.log1p(LENGTHS) @ probabilities)
        return Links(_at_both_ends(coupling - overlap), pull, lengths, energy)

    def _reflected_pull(self, probabilities: np.ndarray, products: np.ndarray) -> np.ndarray:
        """E[c s], where s says whether the process keeps its sign between two neighbours."""
        classes, c, _, _ = self._tables
        pull = np.empty_like(products)
        for column, weights in enumerate(probabilities.T):
            likely = c[weights > _NEGLIGIBLE][:, classes]
            pull[:, column] = weights[weights > _NEGLIGIBLE] @ (
                likely * np.tanh(likely * products[:, column])
            )
        return pull

    def posterior(self, pairs: Neighbours, precision: np.ndarray) -> Links:
        """Return the best q of the lengths."""
        logs = self.log_joint(pairs, precision)
        probabilities = special.softmax(logs, axis=0)
        pull = None
        if pairs.products is not None:
            pull = self._reflected_pull(probabilities, precision * pairs.products)
        links = self._links(probabilities, pairs, pull)
        bound = special.logsumexp(logs, axis=0) + precision * links.energy / 2
        return links._replace(bound=float(np.sum(bound)))

    def draw(self, pairs: Neighbours, precision: np.ndarray, rng: np.random.Generator) -> Links:
        """Return the lengths, and any changes of sign, given drawn columns."""
        logs = self.log_joint(pairs, precision)
        chosen = np.eye(len(LENGTHS))[:, np.argmax(logs + rng.gumbel(size=logs.shape), axis=0)]
        if pairs.products is None:
            return self._links(chosen, pairs)
        classes, c, _, _ = self._tables
        coupling = (c.T @ chosen)[classes]
        kept = rng.logistic(size=coupling.shape) < 2 * precision * coupling * pairs.products
        return self._links(chosen, pairs, np.where(kept, coupling, -coupling))

    def random_curves(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return columns that rise and fall a few times along the line."""
        angles = np.pi * self.restored(self.positions) / self.positions[-1]
        return np.cos(np.outer(angles, np.arange(_WAVES))) @ rng.standard_normal((_WAVES, count))

    def links_at(self, length: float, width: int) -> Links:
        """Return the links of columns that all have about this length, in typical gaps."""
        chosen = np.eye(len(LENGTHS))[:, [np.abs(LENGTHS - length).argmin()] * width]
        return self._links(chosen, Neighbours.of(np.zeros((len(self.order), width))))

    def guess(self, values: np.ndarray, noise: np.ndarray, kept: np.ndarray) -> Links:
        """Links to start from, for columns that are known on some slices, with these variances."""
        part = self.part(kept)
        width = values.shape[1]
        probabilities = np.eye(len(LENGTHS))[:, np.zeros(width, dtype=int)]
        if len(part.order) > 1:
            values = values[part.order]
            noise = noise[part.order]
            pairs = Neighbours.of(values)
            errors = noise[1:] + noise[:-1]
            # The noise is taken out of the differences, but for a part that chance could give.
            share = errors.sum(0) / (pairs.differences.sum(0) + 1e-300)
            signal = np.maximum(1 - share, len(values) ** -0.5)
            pairs = pairs._replace(differences=pairs.differences * signal + errors / len(values))
            precision = 1 / (np.mean(values**2, axis=0) + 1e-100)
            probabilities = special.softmax(part.log_joint(pairs, precision), axis=0)
            probabilities[:, ~values.any(0)] = (LENGTHS == 0)[:, None]
        return self._links(probabilities, Neighbours.of(np.zeros((len(self.order), width))))

    def evidence(self, values: np.ndarray) -> float:
        """Return the log Bayes factor for smoothness of the columns about their means."""
        values = values[self.order] - values[self.order].mean(0)
        values = values[:, values.std(0) > 0]
        if not values.size:
            return 0.0
        logs = self.log_joint(Neighbours.of(values / values.std(0)), np.ones(1))
        return float(special.logsumexp(logs, axis=0).sum())
