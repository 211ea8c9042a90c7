"""Short tables of fits, as text and as HTML."""

from __future__ import annotations

import html
import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..structure.layout import Ranks
from .fit import Fit
from .identifiability import describe_overlap
from .posterior import mean_terms, noise_groups

_TITLES = {"btd": "block-term", "cp": "CP", "tucker": "Tucker"}
_MOST_ROWS = 20
_LARGE_RANK = 4
_NEARLY_ALL = 0.9


class Table(NamedTuple):
    title: str
    notes: Sequence[str]
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def text(self) -> str:
        lines = [self.title, *(f"  {note}" for note in self.notes)]
        if self.rows:
            widths = [max(map(len, column)) for column in zip(self.header, *self.rows, strict=True)]
            for row in (self.header, *self.rows):
                lines.append("  " + "  ".join(map(str.rjust, row, widths)))
        return "\n".join(lines)

    def html(self) -> str:
        def cells(tag: str, row: Sequence[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"

        notes = "".join(f"<br>{html.escape(note)}" for note in self.notes)
        body = "".join(cells("td", row) for row in self.rows)
        table = f"<table><thead>{cells('th', self.header)}</thead><tbody>{body}</tbody></table>"
        return f"<div><p><strong>{html.escape(self.title)}</strong>{notes}</p>{table}</div>"


def describe_ranks(ranks: Ranks) -> str:
    """Such as ``2 x (3, 3, 3) + (2, 2, 1)``."""
    parts = [
        f"{count} x {rank}" if count > 1 else str(rank) for rank, count in Counter(ranks).items()
    ]
    return " + ".join(parts) or "empty"


def block_norms(fit: Fit) -> np.ndarray:
    """Return the norm of each block's mean."""
    norms = []
    for core, factors in mean_terms(fit.posterior).blocks():
        image = core
        for factor in factors:
            image = np.tensordot(image, factor.T @ factor, (0, 0))
        norms.append(math.sqrt(max(np.sum(image * core), 0)))
    return np.array(norms)


def _likelihood_note(fit: Fit) -> list[str]:
    fitted = fit.likelihood
    if fitted.name == "gaussian" and not fitted.chosen:
        return []
    parts = [fitted.name, *([] if fitted.family.has_scale else [f"{fitted.link} link"])]
    units = fitted.family.parameter_units
    parts += [f"{name} {value:.3g}" for name, value in fitted.parameters.items() if not units[name]]
    if fitted.chosen and fit.posterior.noise.modes:
        parts.append(f"noise={list(fit.posterior.noise.modes)}")
    return [f"likelihood{' chosen' if fitted.chosen else ''}: {', '.join(parts)}"]


def _search_notes(fit: Fit) -> list[str]:
    if (search := fit.search) is None:
        return []
    notes = [f"{search.n_agreed} of {search.n_starts} starts agreed on this fit"]
    if search.n_starts == 1:
        notes = ["found from 1 start; n_init asks for more"]
    if search.runner_up is not None:
        notes.append(
            f"runner-up, {search.gap:,.1f} nats behind: {describe_ranks(search.runner_up)}"
        )
    return notes


def _noise_note(fit: Fit, names: Sequence[str]) -> str:
    noise = fit.posterior.noise
    unit = fit.likelihood.sigma_unit
    low, high = (
        math.prod(pick(p) for p in noise.precision) ** -0.5 / (unit or 1)
        for pick in (np.max, np.min)
    )
    text = f"{low:.4g}"
    if noise.modes:
        groups = (" x ".join(names[n] for n in group) for group in noise_groups(noise))
        text += f" to {high:.4g} along " + " and ".join(groups)
    return f"noise std {text}{' times sigma' if unit else ''}"


def describe_ending(fit: Fit) -> str:
    ending = "converged" if fit.converged else "not converged"
    return f"ELBO {fit.elbo:,.1f} after {fit.n_iter} sweeps, {ending}"


def _notes(fit: Fit) -> list[str]:
    posterior = fit.posterior
    names = fit.mode_names
    notes = []
    if fit.labels:
        notes.append(
            "modes: " + ", ".join(f"{name} ({n})" for name, n in zip(names, fit.shape, strict=True))
        )
    if fit.n_observed < math.prod(fit.shape):
        notes.append(f"{1 - fit.n_observed / math.prod(fit.shape):.1%} of the entries are missing")
    if (steps := fit.preprocessing) and fit.sum_to_one is not None:
        notes.append("each pixel is divided by its brightness, and the spectra have equal peaks")
    elif steps:
        scaled = () if steps.scale is None else (steps.scale,)
        modes = {"centred across": steps.centred_modes, "scaled within": scaled}
        done = " and ".join(
            f"{verb} {' x '.join(names[n] for n in own)}" for verb, own in modes.items() if own
        )
        notes.append(f"{done}; the figures below are for that tensor")
    families = [
        q.family if q.prior == "constant" else f"{q.family} {q.prior}" for q in posterior.factors
    ]
    if set(families) != {"orthonormal"}:
        if fit.model == "cp":  # its blocks are single columns
            families = [family.replace("orthonormal", "unit-norm") for family in families]
        notes.append("factors: " + ", ".join(families if len(set(families)) > 1 else families[:1]))
    if fit.smooth_modes:
        notes.append("smooth along " + " and ".join(names[n] for n in fit.smooth_modes))
    if fit.sum_to_one is not None:
        notes.append(
            f"the maps sum to about one; the spectra along {names[fit.sum_to_one]} were held"
        )
    if fit.diagnostics is None:
        notes.append(describe_ending(fit))
    else:
        d = fit.diagnostics
        mixing = f"R-hat {d.r_hat:.3f}, effective size {d.ess:.0f}"
        notes.append(f"{d.n_chains} chains of {d.n_draws} draws, {mixing}")
    notes += _search_notes(fit) + _likelihood_note(fit)
    residual = f"relative residual {fit.relative_error:.4g}"
    notes.append(
        f"{_noise_note(fit, names)}, {residual}" if fit.likelihood.family.has_scale else residual
    )
    if fit.likelihood.advice:
        notes.append(fit.likelihood.advice)
    if overlap := describe_overlap(fit):
        notes.append(overlap.partition(". They")[0].replace("Blocks", "blocks", 1))
    if _is_one_large_block(fit):
        notes.append(
            "one large block names no source: give their form, as in rank=(1, 'auto', 'auto'), "
            "with n_blocks='stable'"
        )
    return [*notes, _describe_bars(fit)]


def _is_one_large_block(fit: Fit) -> bool:
    """Return whether a search for block terms has left nearly all of the signal in one."""
    if fit.model != "btd" or fit.search is None or fit.search.runner_up is None:
        return False
    squares = block_norms(fit) ** 2
    is_large = sorted(fit.ranks_in_use[int(squares.argmax())])[-2] >= _LARGE_RANK
    return (
        is_large
        and min(fit.ranks_in_use[int(squares.argmax())]) > 1
        and bool(squares.max() > _NEARLY_ALL * squares.sum())
    )


def describe_data_set(fit: Fit) -> str:
    """Return a line on one of several coupled data sets."""
    noise = [_noise_note(fit, fit.mode_names)] if fit.likelihood.family.has_scale else []
    parts = [" x ".join(map(str, fit.shape)), fit.likelihood.name, *noise]
    return ", ".join([*parts, f"relative residual {fit.relative_error:.3g}"])


def _describe_bars(fit: Fit) -> str:
    note = f"error bars: {fit.kind_of_bars}"
    if fit.narrowness is None or fit.bootstrap is not None:
        return note
    times = f"{float(f'{fit.narrowness:.2g}'):g}"
    return f"{note}, about {times} times too narrow for these data; use inference='bootstrap'"


def table_of(fit: Fit) -> Table:
    is_cp = fit.model == "cp"
    ranks = fit.posterior.block_ranks
    core = fit.marginals.core
    norms = block_norms(fit)
    in_use = fit.ranks_in_use
    shares = norms**2 / max(np.sum(norms**2), 1e-300)
    rows = []
    for t in (t for t, rank in enumerate(in_use) if any(rank)):
        if is_cp:
            cells = [f"{core.mean[t]:.4g}", f"{core.std[t]:.2g}"]
        else:
            cells = [str(ranks[t]), str(in_use[t]), f"{norms[t]:.4g}"]
        rows.append([str(t), *cells, f"{shares[t]:.1%}"])
    header = (
        ["component", "weight", "std", "share"]
        if is_cp
        else ["block", "ranks", "in use", "norm", "share"]
    )
    if fit.bootstrap is not None:
        header.append("came back")
        for row in rows:
            row.append(f"{fit.bootstrap.recurrence[int(row[0])]} of {len(fit.bootstrap.core)}")
    use = (
        f"{len(rows)} of {len(ranks)} {header[0]}s in use"
        if rows
        else "empty model: nothing stands above the noise"
    )
    if len(rows) > _MOST_ROWS:
        rows = [*rows[: _MOST_ROWS - 2], ["..."] * len(header), rows[-1]]
    shape = " x ".join(map(str, fit.shape))
    title = f"Bayesian {_TITLES[fit.model]} decomposition of a {shape} tensor"
    return Table(title, [*_notes(fit), use], header, rows)


class Tabulated:
    """A record that prints as its table. A dataclass must leave ``repr`` to it."""

    def _table(self) -> Table:
        raise NotImplementedError

    def summary(self) -> str:
        """Return the table as text."""
        return self._table().text()

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self._table().html()
