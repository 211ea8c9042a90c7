"""NIfTI volumes, through nibabel, and their orientation in space."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...runtime.libraries import import_reader
from ...runtime.memory import require_memory
from ...runtime.notices import warn
from .grids import Grid, GridAxis

_NIFTI_MODES = ("x", "y", "z", "time")
#: Two grids are the same if their voxels are within this share of a voxel.
_MOST_SHIFT = 0.5


def read_nifti(path: str) -> Grid:
    """Return the voxels in the order of the file, scaled as its header says."""
    nibabel = import_reader("nibabel", path, "a NIfTI image")
    try:
        image = nibabel.load(path, mmap=False)
        require_memory(8 * math.prod(image.shape), f"The image in {path}", "Crop or mask it first.")
        voxels = np.asanyarray(image.dataobj)
    except MemoryError:
        raise
    except Exception as error:  # nibabel, gzip and zlib each have their own
        cause = " ".join(str(error).split())
        raise ValueError(
            f"{path} is damaged, or no NIfTI image ({cause}). Copy it again."
        ) from error
    if voxels.dtype.kind not in "biufc":
        raise ValueError(f"{path} holds colours, not numbers. Save each channel as a volume.")
    if not isinstance(image, nibabel.spatialimages.SpatialImage):  # such as CIFTI's surfaces
        return Grid(path, np.squeeze(voxels), (GridAxis(),) * np.squeeze(voxels).ndim)
    axes = [GridAxis(name) for name in (*_NIFTI_MODES, None, None, None)[: voxels.ndim]]
    # Without either code, nibabel's affine is only a convention.
    header = image.header
    is_placed = "sform_code" in header and (header["sform_code"] or header["qform_code"])
    affine = image.affine if is_placed and voxels.ndim >= 3 else None
    return Grid(path, voxels.astype(voxels.dtype.newbyteorder("=")), tuple(axes), affine)


def _turn_to(volume: Grid, standard: np.ndarray) -> Grid:
    """Return a volume with its axes flipped and swapped to lie as those of another affine do."""
    orientations = import_reader("nibabel.orientations", volume.source, "a NIfTI image")
    own, wanted = map(orientations.io_orientation, (volume.affine, standard))
    if np.isnan([own, wanted]).any():  # an affine of zeros says nothing
        return volume
    turn = orientations.ornt_transform(own, wanted)
    affine = volume.affine @ orientations.inv_ornt_aff(turn, volume.values.shape)
    return replace(
        volume, values=orientations.apply_orientation(volume.values, turn), affine=affine
    )


def orient_alike(samples: Sequence[Grid]) -> list[Grid]:
    """Return volumes in the first one's orientation. Other grids stay as they are.

    A volume whose voxels then still lie elsewhere is warned of, since turning cannot mend that.
    """
    first = next((sample for sample in samples if sample.affine is not None), None)
    if first is None:
        return list(samples)
    standard = np.asarray(first.affine)
    turned = [own if own.affine is None else _turn_to(own, standard) for own in samples]
    voxel = np.linalg.norm(standard[:3, :3], axis=0).min()
    for sample in turned:
        if sample.affine is None:
            warn(f"{sample.source} has no orientation, so it is taken to lie as {first.source}.")
            break
        # How far the corners of the volume are apart, at most.
        shifts = np.abs(sample.affine - standard)[:3] @ [*sample.values.shape[:3], 1]
        if shifts.max() > _MOST_SHIFT * voxel:
            warn(
                f"The voxels of {sample.source} lie elsewhere in space than those of "
                f"{first.source}, but are stacked with them. Register them to one grid first."
            )
            break
    return turned
