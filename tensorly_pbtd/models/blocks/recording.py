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
#: Up to this many entries, a pass for each mode takes no time to speak of.
_SMALL = 2**18


def measure_error(state: State, setup: Setup) -> float:
    """Return the norm of the residuals over that of the data, or zero if the data are all zero."""
    data = setup.model.transformed(setup.data, state.noise)
    residual = setup.model.likelihood.residual(data, state)
    if data.sum_squares:
        return math.sqrt(residual / data.sum_squares)
    return 0.0


def elbo_shift(data: Data) -> float:
    """Return what to add to an ELBO in the engine's units, to get that in the data's own."""
    return -data.n_observed * math.log(data.scale)


def hold_transform(run: Run, setup: Setup) -> tuple[Data, Model]:
    """Return the data and the model with a run's latent transform held where it ended.

    The data are as the transform left them, such as less the fitted offsets. The model has none.
    """
    data = run.model.transformed(setup.data, run.state.noise)
    return data, replace(run.model, transform=None)


def _with_all_axes(values: object, order: int) -> np.ndarray | None:
    """Return a NumPy array with leading axes added up to this order, and None for all else."""
    if not isinstance(values, np.ndarray):
        return None
    return values[(None,) * (order - values.ndim)]


def _record_likelihood(run: Run, data: Data, request: Request, rough: bool) -> FittedLikelihood:
    """Return the record of the likelihood, with its learnt parameters in the data's units."""
    likelihood = run.model.likelihood
    units = likelihood.parameter_units
    parameters = {
        name: float(value * data.scale ** units[name])
        for name, value in run.state.noise.parameters.items()
    }

    sigma_unit = None
    if data.precision_unit is not None:
        sigma_unit = data.precision_unit**-0.5

    # Advice is only for users who have not chosen a model of the noise, nor had one chosen.
    chosen = request.choice.name == "auto"
    is_default = likelihood.name == "gaussian" and not likelihood.groups and not chosen
    advice = None
    if is_default and not rough and data.sample:
        advice = advice_on_noise(run, data)

    order = len(data.shape)
    return FittedLikelihood(
        name=likelihood.name,
        link=likelihood.link,
        parameters=parameters,
        sigma=_with_all_axes(request.given.sigma, order),
        sigma_unit=sigma_unit,
        chosen=chosen,
        advice=advice,
        exposure=_with_all_axes(request.given.exposure, order),
        ceiling=likelihood.ceiling,
    )


def _check_bars(run: Run, data: Data, request: Request) -> float | None:
    """Return about how many times too narrow the error bars are, or None unless that is much."""
    samples = request.samples
    if samples is None:
        return None
    ratio = measure_narrowness(run.state, data, run.model, samples.mode, samples.owners)
    ratio *= _SANDWICH_SHORTFALL
    if ratio > _TOO_NARROW:
        return ratio
    return None


def add_misfits(record: Fit, request: Request) -> Fit:
    """Return the record with a summary of its slices' residuals, by which new slices are judged.

    Each mode takes a pass over the data, so large data get the first mode's alone.
    """
    if request.given.is_sparse:  # its slices' residuals would take more memory than the fit
        return record

    if record.preprocessing is None and record.likelihood.name == "gaussian":
        data = in_own_units(request.data)
    else:
        data = measured(record, request.given)

    modes = range(len(record.shape)) if data.size <= _SMALL else [0]
    summaries = (summarise_misfits(record, data, mode) for mode in modes)
    return replace(record, misfits=tuple(filter(None, summaries)))


def _add_draws(record: Fit, request: Request, state: State, data: Data, model: Model) -> Fit:
    """Return the record with a posterior of Gibbs draws, from chains that start at ``state``."""
    n_chains = request.n_chains
    n_draws = request.n_draws
    n_scans = n_draws + n_draws // 3  # of each chain, with its warm-up
    with progress_bar(n_chains * n_scans, "sampling", request.verbose) as bar:
        draws = sample_chains(state, data, model, n_chains, n_draws, request.rng, bar.update)

    posterior = assembly.sampled(record.posterior, draws)
    diagnostics, mixed = diagnose(posterior, n_chains, request.rng)
    return replace(
        record, posterior=posterior, diagnostics=diagnostics, converged=mixed, n_iter=n_scans
    )


def _add_elbos(record: Fit, run: Run, setup: Setup, shift: float, rough: bool) -> Fit:
    """Return the record with the run's ELBOs, which ``shift`` takes to the data's own units."""
    history = np.array(run.elbos) + shift
    elbo = float(history[-1])
    if rough:
        pruned = elbo
    else:
        pruned = float(pruned_elbo(run, setup.data) + shift)
    return replace(record, elbo_history=history, elbo=elbo, pruned_elbo=pruned)


def _arrange_columns(record: Fit, model: Model, scale: float, any_order: bool) -> Fit:
    """Return the record with its columns ordered, signed and scaled, in the data's own units.

    ``scale`` is what the data were divided by. With ``any_order``, blocks of different shapes may
    change places too.
    """
    lengths = [np.sqrt(gram.diagonal()) for gram in record.posterior.factor_second_moments]
    columns, multipliers = arrangement(mean_terms(record.posterior), lengths, model, any_order)
    multipliers = [
        own * scale**family.has_units
        for own, family in zip(multipliers, model.families, strict=True)
    ]
    return record.selected(columns, multipliers, scale)


def record_fit(run: Run, prepared: Prepared, request: Request, rough: bool = False) -> Fit:
    """Return the record of a finished run, in the data's own units.

    With ``inference="sampling"``, the Gibbs chains are run here. A ``rough`` record skips the work
    that only users would read: the advice on the noise, the check and the widening of the error
    bars, the refit for the pruned ELBO, and the misfits.
    """
    setup = prepared.setup
    state = run.state
    data, model = hold_transform(run, setup)

    search = None
    tally = request.tally or setup.tally
    if tally.n_starts:
        search = SearchReport(**vars(tally))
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
        search=search,
        sum_to_one=request.spectral_mode,
    )
    if not rough and request.inference != "bootstrap":
        record = replace(record, narrowness=_check_bars(run, data, request))

    if request.inference == "sampling":
        record = _add_draws(record, request, state, data, model)
    else:
        record = _add_elbos(record, run, setup, elbo_shift(data), rough)
        if not rough:
            widening = assembly.widening(record.posterior, state, data, model)
            record = replace(record, widening=widening)

    if prepared.steps is not None:
        steps, bias = finish_steps(setup, state, prepared.steps, prepared.has_smooth_offsets)
        posterior = assembly.with_more_noise(record.posterior, bias)
        record = replace(record, posterior=posterior, preprocessing=steps)

    record = _arrange_columns(record, model, data.scale, any_order=setup.limits.ranks is None)
    if rough:
        return record
    return add_misfits(record, request)
