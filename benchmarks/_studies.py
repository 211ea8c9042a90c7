"""Public studies with a known or a published answer, and the options that their authors used."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl
from _common import load_archive, load_mat

NONNEG = {"constraints": "nonneg"}


def _load_port_survey() -> np.ndarray:
    """The Rayleigh and Raman scatter is masked."""
    data = load_archive("portsurvey")
    emission, excitation = data["emission"][:, None], data["excitation"]
    raman = 1 / (1 / excitation - 3.4e-4)  # water's shift of 3,400 per centimetre
    lines = [excitation, 2 * excitation, raman, 2 * raman]
    clear = (emission > excitation) & np.all([abs(emission - x) > 15 for x in lines], axis=0)
    return np.where(clear, data["X"], np.nan)


class Study(NamedTuple):
    """A tensor, its reference rank, and the options that its authors used."""

    load: Callable[[], np.ndarray]
    rank: int
    options: dict[str, Any]


def _archived(name: str) -> Callable[[], np.ndarray]:
    return lambda: load_archive(name)["X"]


STUDIES = {
    "COVID-19": Study(lambda: np.array(tl.datasets.load_covid19_serology().tensor), 2, {}),
    "IL-2": Study(lambda: np.array(tl.datasets.load_IL2data().tensor), 3, NONNEG),
    "amino acids": Study(lambda: load_mat("claus"), 3, NONNEG),
    "Dorrit": Study(lambda: load_mat("dorrit"), 4, NONNEG | {"noise": [0, (1, 2)]}),
    "als2004": Study(_archived("als2004"), 4, NONNEG),
    "PortSurvey": Study(_load_port_survey, 6, NONNEG | {"scale": 0}),
    "Fujita": Study(_archived("fujita"), 3, {"center": 0, "scale": 1}),
    "HIV": Study(_archived("hiv"), 6, {}),
    "bread": Study(lambda: load_mat("brod_v4"), 2, {"center": 0}),
    "Chasselas": Study(_archived("chasselas"), 4, NONNEG | {"scale": 0}),
    "Shao": Study(_archived("shao"), 3, {"center": 0, "scale": 1}),
    "kinetic": Study(_archived("kinetic"), 2, NONNEG),
    "Sanou": Study(_archived("sanou"), 4, NONNEG),
    "inner filter": Study(_archived("ife2"), 2, NONNEG),
    "pesticides": Study(_archived("pesticides"), 3, NONNEG),
    "benzaldehyde": Study(_archived("benzaldehyde"), 1, NONNEG),
    "NMR": Study(_archived("nmr3"), 3, {}),
    "Eel River": Study(_archived("eel"), 4, NONNEG | {"scale": 0}),
    "TV ratings": Study(_archived("tv"), 3, {"center": [1, 2], "scale": 0}),
    "alcohol": Study(_archived("alcohol"), 3, {"center": 1, "scale": 2}),
}
#: The studies whose halves are compared, each with its number of splits.
REPLICATED = {
    "COVID-19": (STUDIES["COVID-19"], 4),
    "Hangzhou": (Study(lambda: load_archive("hangzhou")["X"][:, :, ::3], 3, {}), 4),
    "Chasselas": (STUDIES["Chasselas"]._replace(rank=3, options=NONNEG), 4),
    "Shao": (STUDIES["Shao"], 4),
    "kinetic": (STUDIES["kinetic"], 4),
    "Eel River": (STUDIES["Eel River"], 4),
    "Sanou": (STUDIES["Sanou"], 8),
}
