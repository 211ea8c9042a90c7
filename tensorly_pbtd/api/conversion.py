"""``to_tensor``."""

from __future__ import annotations

import codecs
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

from ..runtime.libraries import require_tables
from ..structure.checks import as_choice

if TYPE_CHECKING:
    import xarray


def to_tensor(
    data: Any,
    modes: Sequence[str] | None = None,
    values: str | Sequence[str] | None = None,
    *,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    ragged: bool = False,
    duplicates: Literal["mean", "sum"] | None = None,
    blank: Any = None,
    keep: Mapping[str | int, tuple[float | None, float | None]] | None = None,
) -> xarray.DataArray:
    """A labelled tensor from tables or from a file. It needs pandas and xarray.

    Absent cells are NaN. A table's numbers and dates are put in rising order, and files and the
    keys of a long table in natural order, with ``s2`` before ``s10``.

    Parameters
    ----------
    data : table, list, dict or path
        A long table, with a row for each entry, or a wide one, whose columns of text become
        coordinates. Or a table for each sample: a list or dict of tables or files, a folder, a
        pattern such as ``"eem/*.csv"``, or a workbook's sheets. Or a ``.npy``, ``.npz``, ``.tns``,
        HDF5, NetCDF, ANDI, Zarr, R, NIfTI or ENVI file. A text file may have up to 256 MB.
    modes : sequence of str, optional
        The names of the modes. In a long table they are the columns of keys; by default, those
        that are needed to tell its rows apart.
    values : str or sequence of str, optional
        A long table's column of values, or the array in a file that has several. A list of
        columns, or a pattern such as ``"IL*"``, adds a last mode called ``"variable"``.
    decimal : "." or ",", optional
        The decimal mark, for a file in which it cannot be told from a mark for thousands.
    encoding : str, optional
        Of text that is neither Unicode nor Western European, such as ``"cp1251"``.
    ragged : bool
        The samples are runs of unequal length, for :func:`pparafac2`. They are padded with NaN
        along the second mode. Where most lengths differ, that is done anyway, with a warning.
        Runs that were scanned at different rates are brought to one.
    duplicates : "mean" or "sum", optional
        How to join a long table's rows with the same keys, such as two samples on one day. By
        default they are refused.
    blank : optional
        The name of a sample, along the first mode. It is subtracted from the others, and dropped.
    keep : dict, optional
        The range to keep of some modes' coordinates, such as ``{"time": (2.6, 2.8)}``. The ends
        are included, and None leaves one open. Runs with their own clocks are cut by those.

    Returns
    -------
    xarray.DataArray
        Every fitting function takes it, and keeps its labels. An array of over 2 GB stays on disk.

    Raises
    ------
    ValueError
        For duplicate keys, grids that do not match, or a cell that is not a number. The message
        names the file and the row.

    Examples
    --------
    >>> import pandas as pd
    >>> from tensorly_pbtd import to_tensor
    >>> rows = [("s10", "IL2", 0, 1.5), ("s2", "IL2", 0, 2.0), ("s2", "TNF", 4, 0.5)]
    >>> table = pd.DataFrame(rows, columns=["subject", "gene", "time", "level"])
    >>> X = to_tensor(table, modes=["subject", "gene", "time"], values="level")
    >>> X.shape, X.subject.values.tolist()
    ((2, 2, 2), ['s2', 's10'])
    """
    require_tables("to_tensor")
    from ..io.files.sources import Loader
    from ..io.files.windows import cut_and_subtract

    if isinstance(modes, str) or (modes is not None and len(set(modes)) < len(modes)):
        raise ValueError(f"modes must be a list of distinct names, but is {modes!r}.")
    if decimal is not None:
        as_choice(decimal, (".", ","), "decimal")
    if duplicates is not None:
        as_choice(duplicates, ("mean", "sum"), "duplicates")
    try:
        codecs.lookup(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"encoding is {encoding!r}, which is unknown. Try 'cp1252'.") from None
    names = None if modes is None else list(modes)
    loader = Loader(names, values, encoding, decimal, ragged, duplicates)
    return cut_and_subtract(loader.load(data), keep, blank)
