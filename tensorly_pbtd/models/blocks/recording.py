"""From the end of a run to the record that a result keeps."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...data.tensor import Data
from ...inference.gibbs import sample_chains
from ...inference.sandwich import measure_narrowness
from ...parts.model import Model
from ...parts.state import State
from ...results import assembly
from ...results.arrangement import arrangement
from ...results.fit import Fit, FittedLikelihood, SearchReport
from ...results.misfits import summarise_misfits
from ...results.mixing import diagnose
from ...results.posterior import mean_terms
from ...results.residuals import in_own_units, measured
from ...runtime.progress import progress_bar
from ...search.fitting import Run, Setup, pruned_elbo
from .cautions import advice_on_noise
from .centring import finish_steps
from .preparation import Prepared
from .request import Request

#: Bars that are this many times too narrow cover two thirds where they claim 95%.
_TOO_NARROW = 2.0
#: The bootstrap's bars over the sandwich's: one for correlated noise alone, and two or three
#: on real studies, whose components also trade off with those that were left out.
_SANDWICH_SHORTFALL = 1.6

_SMALL = 2**18  # entries, for which a pass for each mode takes no time to speak of


def measure_error(state: State, setup: Setup) -> float:
    data = setup.model.transformed(setup.data, state.noise)
    residual = setup.model.likelihood.residual(data, state)
    if data.sum_squares:
        return math.sqrt(residual / data.sum_squares)
    return 0.0


def elbo_shift(data: Data) -> float:
    """Return what takes an ELBO from data of unit mean square to the data's own units."""
    return -data.n_observed * math.log(data.scale)


def hold_transform(run: Run, setup: Setup) -> tuple[Data, Model]:
    """Return the data as a run's offsets or other transform left them, and the model for those."""
    return run.model.transformed(setup.data, run.state.noise), replace(run.model, transform=None)


def _record_likelihood(run: Run, data: Data, request: Request, rough: bool) -> FittedLikelihood:
    likelihood = run.model.likelihood
    learnt = run.state.noise.parameters
    units = likelihood.parameter_units
    chosen = request.choice.name == "auto"
    given = request.given
    sigma, exposure = (
        part[(None,) * (len(data.shape) - part.ndim)] if isinstance(part, np.ndarray) else None
        for part in (given.sigma, given.exposure)
    )
    is_default = likelihood.name == "gaussian" and not likelihood.groups and not chosen
    return FittedLikelihood(
        likelihood.name,
        likelihood.link,
        {name: float(value * data.scale ** units[name]) for name, value in learnt.items()},
        sigma,
        None if data.precision_unit is None else data.precision_unit**-0.5,
        chosen,
        advice_on_noise(run, data) if is_default and not rough and data.sample else None,
        exposure,
        likelihood.ceiling,
    )


def _check_bars(run: Run, data: Data, request: Request) -> float | None:
    """Return about how many times too narrow the error bars are, if that is much."""
    if (samples := request.samples) is None:
        return None
    ratio = measure_narrowness(run.state, data, run.model, samples.mode, samples.owners)
    ratio *= _SANDWICH_SHORTFALL
    if ratio > _TOO_NARROW:
        return ratio
    return None


def add_misfits(record: Fit, request: Request) -> Fit:
    """Return the record with what new slices are judged by. Large data get a single pass."""
    if request.given.is_sparse:  # its slices' residuals would take more memory than the fit
        return record
    is_plain = record.preprocessing is None and record.likelihood.name == "gaussian"
    data = in_own_units(request.data) if is_plain else measured(record, request.given)
    modes = range(len(record.shape)) if data.size <= _SMALL else [0]
    found = (summarise_misfits(record, data, mode) for mode in modes)
    return replace(record, misfits=tuple(filter(None, found)))


def _add_draws(record: Fit, request: Request, state: State, data: Data, model: Model) -> Fit:
    n_chains = request.n_chains
    n_draws = request.n_draws
    scans = n_draws + n_draws // 3
    with progress_bar(n_chains * scans, "sampling", request.verbose) as bar:
        draws = sample_chains(state, data, model, n_chains, n_draws, request.rng, bar.update)
    posterior = assembly.sampled(record.posterior, draws)
    diagnostics, mixed = diagnose(posterior, n_chains, request.rng)
    return replace(
        record, posterior=posterior, diagnostics=diagnostics, converged=mixed, n_iter=scans
    )


def record_fit(run: Run, prepared: Prepared, request: Request, rough: bool = False) -> Fit:
    """Return the record in the data's units. A ``rough`` one lacks what only users would read."""
    setup = prepared.setup
    state = run.state
    data, model = hold_transform(run, setup)
    record = Fit(
        request.kind,
        assembly.variational(state, data, model),
        tuple(state.supported_columns()),
        len(run.elbos),
        run.converged,
        data.n_observed + data.n_zeros,
        measure_error(state, setup),
        labels=request.given.labels,
        likelihood=_record_likelihood(run, data, request, rough),
        search=SearchReport(**vars(setup.tally)) if setup.tally.n_starts else None,
        sum_to_one=request.spectral_mode,
    )
    if not rough and request.inference != "bootstrap":
        record = replace(record, narrowness=_check_bars(run, data, request))
    if request.inference == "sampling":
        record = _add_draws(record, request, state, data, model)
    else:
        history = np.array(run.elbos) + (shift := elbo_shift(data))
        record = replace(
            record,
            elbo_history=history,
            elbo=float(history[-1]),
            pruned_elbo=float(history[-1] if rough else pruned_elbo(run, setup.data) + shift),
            widening=None if rough else assembly.widening(record.posterior, state, data, model),
        )
    if prepared.steps is not None:
        steps, bias = finish_steps(setup, state, prepared.steps, prepared.has_smooth_offsets)
        posterior = assembly.with_more_noise(record.posterior, bias)
        record = replace(record, posterior=posterior, preprocessing=steps)
    lengths = [np.sqrt(gram.diagonal()) for gram in record.posterior.factor_second_moments]
    columns, scales = arrangement(
        mean_terms(record.posterior), lengths, model, setup.limits.ranks is None
    )
    scales = [own * data.scale**f.has_units for own, f in zip(scales, model.families, strict=True)]
    record = record.selected(columns, scales, data.scale)
    if rough:
        return record
    return add_misfits(record, request)
