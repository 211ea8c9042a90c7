"""Runs of GC-MS or LC-MS in ANDI's NetCDF layout, as times by whole masses.

Such a file lists the masses and intensities of all scans end to end, with where each scan begins.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...runtime.memory import require_memory
from .grids import Grid, GridAxis

_VARIABLES = ("scan_acquisition_time", "scan_index", "mass_values", "intensity_values")


def is_andi(dataset: Any) -> bool:
    """Return whether a dataset has the variables of a run of mass spectra."""
    return all(name in dataset.variables for name in _VARIABLES)


def read_andi(dataset: Any, path: str) -> Grid:
    """Return a decoded dataset's scans. Intensities at one whole mass are added up."""
    times, starts, masses, intensities = (dataset[name].values for name in _VARIABLES)
    counts = np.diff(starts, append=len(masses))
    if "point_count" in dataset.variables:
        counts = dataset["point_count"].values
    has_points = counts != 0  # a scan with none may have any start
    ends = starts[has_points] + counts[has_points]
    is_inside = (
        (counts >= 0).all() and (starts[has_points] >= 0).all() and (ends <= len(masses)).all()
    )
    if not (is_inside and has_points.any() and len(intensities) == len(masses)):
        raise ValueError(f"{path} is damaged: its scans do not fit its points. Export it again.")

    counts = counts.astype(np.int64)
    scans = np.repeat(np.arange(len(times)), counts)
    before = np.cumsum(counts) - counts
    points = (starts[scans] - before[scans]).astype(np.int64) + np.arange(len(scans))
    if not np.isfinite(masses[points]).all():
        raise ValueError(f"{path} is damaged: some of its points have no mass. Export it again.")
    whole, columns = np.unique(np.floor(masses[points] + 0.5).astype(np.int64), return_inverse=True)
    require_memory(8 * len(times) * len(whole), f"The run in {path}", "Export a part of it.")
    values = np.zeros((len(times), len(whole)))
    np.add.at(values, (scans, columns), intensities[points])
    axes = GridAxis("time", times, "scan"), GridAxis("mass", whole, "mass", omits_zeros=True)
    return Grid(path, values, axes).tidied()


def fill_absent_masses(runs: Sequence[Grid]) -> list[Grid]:
    """Return mass spectra on all the masses that any has, with zeros. Others are kept."""
    if not all(run.axes and run.axes[-1].omits_zeros for run in runs):
        return list(runs)
    own_masses = [np.asarray(run.axes[-1].labels) for run in runs]
    masses = np.unique(np.concatenate(own_masses))
    filled = []
    for run, own in zip(runs, own_masses, strict=True):
        values = np.zeros((len(run.values), len(masses)))
        values[:, np.searchsorted(masses, own)] = run.values
        axis = replace(run.axes[1], labels=masses, places=None)
        filled.append(replace(run.with_axis(1, axis), values=values))
    return filled
