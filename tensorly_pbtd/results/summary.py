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
from .probabilities import note_probabilities

#: What a summary's title calls each ``Fit.model``.
_TITLES = {"btd": "block-term", "cp": "CP", "tucker": "Tucker"}
#: A summary with more blocks than this leaves out rows before the last, to stay short.
_MOST_ROWS = 20
#: A block counts as too large to name one source if it has this rank in two of its modes.
_LARGE_RANK = 4
#: A block holds nearly all of the signal if it has over this share of the blocks' squared norms.
_NEARLY_ALL = 0.9


class Table(NamedTuple):
    """A table is a title, some notes and rows of cells, which can be shown as text or as HTML.

    Attributes
    ----------
    title : str
        The first line.
    notes : sequence of str
        The lines between the title and the rows.
    header : sequence of str
        The heading of each column.
    rows : sequence of sequences of str
        The cells, already formatted.
    """

    title: str
    notes: Sequence[str]
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def text(self) -> str:
        """Return plain text with right-aligned columns. With no rows, the header is left out."""
        lines = [self.title, *(f"  {note}" for note in self.notes)]
        if self.rows:
            widths = [max(map(len, column)) for column in zip(self.header, *self.rows, strict=True)]
            for row in (self.header, *self.rows):
                lines.append("  " + "  ".join(map(str.rjust, row, widths)))
        return "\n".join(lines)

    def html(self) -> str:
        """Return an HTML fragment, with all text escaped."""

        def cells(tag: str, row: Sequence[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"

        notes = "".join(f"<br>{html.escape(note)}" for note in self.notes)
        body = "".join(cells("td", row) for row in self.rows)
        table = f"<table><thead>{cells('th', self.header)}</thead><tbody>{body}</tbody></table>"
        return f"<div><p><strong>{html.escape(self.title)}</strong>{notes}</p>{table}</div>"


def describe_ranks(ranks: Ranks) -> str:
    """Return the block ranks with equal ones counted, as in ``2 x (3, 3, 3) + (2, 2, 1)``."""
    parts = []
    for rank, count in Counter(ranks).items():
        if count > 1:
            parts.append(f"{count} x {rank}")
        else:
            parts.append(str(rank))
    return " + ".join(parts) or "empty"


def block_norms(fit: Fit) -> np.ndarray:
    """Return the Frobenius norm of each block's mean, without forming its tensor."""
    norms = []
    for core, factors in mean_terms(fit.posterior).blocks():
        image = core
        for factor in factors:  # each product moves its axis to the end, so the order is restored
            image = np.tensordot(image, factor.T @ factor, (0, 0))
        norms.append(math.sqrt(max(np.sum(image * core), 0)))
    return np.array(norms)


def _describe_likelihood(fit: Fit) -> list[str]:
    """Return a note on the likelihood, or none if it is Gaussian and was not chosen by the fit."""
    fitted = fit.likelihood
    if fitted.name == "gaussian" and not fitted.chosen:
        return []
    parts = [fitted.name]
    if not fitted.family.has_scale:
        parts.append(f"{fitted.link} link")
    for name, value in fitted.parameters.items():
        has_units = fitted.family.parameter_units[name]
        if not has_units:
            parts.append(f"{name} {value:.3g}")
    if fitted.chosen and fit.posterior.noise.modes:
        parts.append(f"noise={list(fit.posterior.noise.modes)}")
    heading = "likelihood chosen" if fitted.chosen else "likelihood"
    return [f"{heading}: {', '.join(parts)}"]


def _describe_search(fit: Fit) -> list[str]:
    """Return notes on how many starts agreed and on the runner-up, if there was a search."""
    search = fit.search
    if search is None:
        return []
    if search.n_starts == 1:
        notes = ["found from 1 start; n_init asks for more"]
    else:
        notes = [f"{search.n_agreed} of {search.n_starts} starts agreed on this fit"]
    if search.runner_up is not None:
        runner_up = describe_ranks(search.runner_up)
        notes.append(f"runner-up, {search.gap:,.1f} nats behind: {runner_up}")
    return notes


def _describe_noise(fit: Fit) -> str:
    """Return the noise's standard deviation in words, or its range if it varies between slices."""
    noise = fit.posterior.noise
    sigma_unit = fit.likelihood.sigma_unit
    largest_precision = math.prod(np.max(values) for values in noise.precision)
    smallest_precision = math.prod(np.min(values) for values in noise.precision)
    low = largest_precision**-0.5 / (sigma_unit or 1)
    high = smallest_precision**-0.5 / (sigma_unit or 1)

    text = f"noise std {low:.4g}"
    if noise.modes:
        names = fit.mode_names
        groups = (" x ".join(names[n] for n in group) for group in noise_groups(noise))
        text += f" to {high:.4g} along " + " and ".join(groups)
    if sigma_unit:
        text += " times sigma"
    return text


def describe_ending(fit: Fit) -> str:
    """Return a line on how a variational fit ended: its ELBO, its sweeps, and its convergence."""
    ending = "converged" if fit.converged else "not converged"
    return f"ELBO {fit.elbo:,.1f} after {fit.n_iter} sweeps, {ending}"


def _describe_data(fit: Fit) -> list[str]:
    """Return notes on the modes' names and on missing entries, where there are any."""
    notes = []
    if fit.labels:
        modes = zip(fit.mode_names, fit.shape, strict=True)
        notes.append("modes: " + ", ".join(f"{name} ({length})" for name, length in modes))
    n_entries = math.prod(fit.shape)
    if fit.n_observed < n_entries:
        notes.append(f"{1 - fit.n_observed / n_entries:.1%} of the entries are missing")
    return notes


def _describe_preprocessing(fit: Fit) -> list[str]:
    """Return a note on how the data were centred and scaled, if they were."""
    steps = fit.preprocessing
    if steps is None:
        return []
    if fit.sum_to_one is not None:
        return ["each pixel is divided by its brightness, and the spectra have equal peaks"]
    names = fit.mode_names
    done = []
    if steps.centred_modes:
        done.append("centred across " + " x ".join(names[n] for n in steps.centred_modes))
    if steps.scale is not None:
        done.append(f"scaled within {names[steps.scale]}")
    return [f"{' and '.join(done)}; the figures below are for that tensor"]


def _describe_factors(fit: Fit) -> list[str]:
    """Return notes on whatever constrains the factors, other than the default."""
    names = fit.mode_names
    notes = []
    families = [
        q.family if q.prior == "constant" else f"{q.family} {q.prior}"
        for q in fit.posterior.factors
    ]
    if set(families) != {"orthonormal"}:
        if fit.model == "cp":  # its blocks are single columns
            families = [family.replace("orthonormal", "unit-norm") for family in families]
        if len(set(families)) == 1:
            families = families[:1]
        notes.append("factors: " + ", ".join(families))
    if fit.smooth_modes:
        notes.append("smooth along " + " and ".join(names[n] for n in fit.smooth_modes))
    if fit.sum_to_one is not None:
        notes.append(
            f"the maps sum to about one; the spectra along {names[fit.sum_to_one]} were held"
        )
    return notes


def _describe_inference(fit: Fit) -> str:
    """Return a line on how the sweeps ended, or for a sampled fit on how the chains mixed."""
    diagnostics = fit.diagnostics
    if diagnostics is None:
        return describe_ending(fit)
    mixing = f"R-hat {diagnostics.r_hat:.3f}, effective size {diagnostics.ess:.0f}"
    return f"{diagnostics.n_chains} chains of {diagnostics.n_draws} draws, {mixing}"


def _describe_residual(fit: Fit) -> str:
    """Return a line with the relative residual, and the noise level if the likelihood has one."""
    residual = f"relative residual {fit.relative_error:.4g}"
    if fit.likelihood.family.has_scale:
        return f"{_describe_noise(fit)}, {residual}"
    return residual


def _list_cautions(fit: Fit) -> list[str]:
    """Return notes on any reasons to doubt the likelihood or the blocks."""
    notes = []
    if fit.likelihood.advice:
        notes.append(fit.likelihood.advice)
    overlap = describe_overlap(fit)
    if overlap:
        first_sentence = overlap.partition(". They")[0]
        notes.append(first_sentence[0].lower() + first_sentence[1:])
    if fit.search is not None and not fit.search.is_settled:
        notes.append("other seeds may end in different structures: do not interpret these blocks")
    if _is_one_large_block(fit):
        notes.append(
            "one large block names no source: give their form, as in rank=(1, 'auto', 'auto'), "
            "with n_blocks='stable'"
        )
    return notes


def _list_notes(fit: Fit) -> list[str]:
    """Return the lines that stand between a summary's title and its count of blocks."""
    return [
        *_describe_data(fit),
        *_describe_preprocessing(fit),
        *_describe_factors(fit),
        _describe_inference(fit),
        *_describe_search(fit),
        *_describe_likelihood(fit),
        _describe_residual(fit),
        *_list_cautions(fit),
        *note_probabilities(fit.rank_probabilities),
        _describe_bars(fit),
        *describe_rivals(fit),
    ]


def _is_one_large_block(fit: Fit) -> bool:
    """Return whether a search for block terms has left nearly all of the signal in one."""
    if fit.model != "btd" or fit.search is None or fit.search.runner_up is None:
        return False
    squares = block_norms(fit) ** 2
    strongest_ranks = sorted(fit.ranks_in_use[int(squares.argmax())])
    is_large = strongest_ranks[-2] >= _LARGE_RANK and strongest_ranks[0] > 1
    return is_large and bool(squares.max() > _NEARLY_ALL * squares.sum())


def describe_data_set(fit: Fit) -> str:
    """Return a line on one of several coupled data sets: its shape, noise and residual."""
    parts = [" x ".join(map(str, fit.shape)), fit.likelihood.name]
    if fit.likelihood.family.has_scale:
        parts.append(_describe_noise(fit))
    parts.append(f"relative residual {fit.relative_error:.3g}")
    return ", ".join(parts)


def _describe_bars(fit: Fit) -> str:
    """Return a line on where the error bars come from, which says if they are too narrow."""
    note = f"error bars: {fit.kind_of_bars}"
    if fit.narrowness is None or fit.bootstrap is not None:
        return note
    times = float(f"{fit.narrowness:.2g}")  # two digits, but written as 120 and not as 1.2e+02
    return f"{note}, about {times:g} times too narrow for these data; use inference='bootstrap'"


def describe_rivals(fit: Fit) -> list[str]:
    """Return a note on how often resamples preferred other components, if any did."""
    if fit.bootstrap is None or not fit.bootstrap.rivals:
        return []
    n_draws = len(fit.bootstrap.core)
    count = round(n_draws * sum(rival.share for rival in fit.bootstrap.rivals))
    return [f"{count} of {n_draws} resamples preferred other components: see rivals"]


def _tabulate_blocks(fit: Fit) -> tuple[list[str], list[list[str]]]:
    """Return the header of a summary, and a row for each component or block in use.

    A block's share is its squared norm over the sum of all blocks', so the shares add up to one.
    """
    is_cp = fit.model == "cp"
    if is_cp:
        header = ["component", "weight", "std", "share"]
    else:
        header = ["block", "ranks", "in use", "norm", "share"]
    if fit.bootstrap is not None:
        header.append("came back")

    ranks = fit.posterior.block_ranks
    core = fit.marginals.core
    norms = block_norms(fit)
    shares = norms**2 / max(np.sum(norms**2), 1e-300)
    rows = []
    for block, in_use in enumerate(fit.ranks_in_use):
        if not any(in_use):
            continue
        if is_cp:
            cells = [f"{core.mean[block]:.4g}", f"{core.std[block]:.2g}"]
        else:
            cells = [str(ranks[block]), str(in_use), f"{norms[block]:.4g}"]
        row = [str(block), *cells, f"{shares[block]:.1%}"]
        if fit.bootstrap is not None:
            row.append(f"{fit.bootstrap.recurrence[block]} of {len(fit.bootstrap.core)}")
        rows.append(row)
    return header, rows


def table_of(fit: Fit) -> Table:
    """Return the summary that a result prints: notes on the fit, and a table of its blocks."""
    header, rows = _tabulate_blocks(fit)
    if rows:
        usage = f"{len(rows)} of {len(fit.posterior.block_ranks)} {header[0]}s in use"
    else:
        usage = "empty model: nothing stands above the noise"
    if len(rows) > _MOST_ROWS:
        ellipsis = ["..."] * len(header)
        rows = [*rows[: _MOST_ROWS - 2], ellipsis, rows[-1]]
    shape = " x ".join(map(str, fit.shape))
    title = f"Bayesian {_TITLES[fit.model]} decomposition of a {shape} tensor"
    return Table(title, [*_list_notes(fit), usage], header, rows)


class Tabulated:
    """This mixin makes a record print as its table, in a terminal and in a notebook.

    A subclass supplies ``_table``. If it is a dataclass it needs ``repr=False``, or the generated
    ``__repr__`` would replace this one.
    """

    def _table(self) -> Table:
        raise NotImplementedError

    def summary(self) -> str:
        """Return the table as text."""
        return self._table().text()

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self._table().html()
