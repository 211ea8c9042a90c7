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
    """``is_unseen`` marks a study that had no part in the design of the rules."""

    load: Callable[[], np.ndarray]
    rank: int
    options: dict[str, Any]
    is_unseen: bool = False


STUDIES = {
    "COVID-19": Study(lambda: np.array(tl.datasets.load_covid19_serology().tensor), 2, {}),
    "IL-2": Study(lambda: np.array(tl.datasets.load_IL2data().tensor), 3, NONNEG),
    "amino acids": Study(lambda: load_mat("claus"), 3, NONNEG),
    "Dorrit": Study(lambda: load_mat("dorrit"), 4, NONNEG | {"noise": [0, (1, 2)]}),
    "als2004": Study(lambda: load_archive("als2004")["X"], 4, NONNEG),
    "PortSurvey": Study(_load_port_survey, 6, NONNEG | {"scale": 0}),
    "Fujita": Study(lambda: load_archive("fujita")["X"], 3, {"center": 0, "scale": 1}),
    "HIV": Study(lambda: load_archive("hiv")["X"], 6, {}),
    "bread": Study(lambda: load_mat("brod_v4"), 2, {"center": 0}, True),
    "Chasselas": Study(lambda: load_archive("chasselas")["X"], 4, NONNEG | {"scale": 0}, True),
    "Shao": Study(lambda: load_archive("shao")["X"], 3, {"center": 0, "scale": 1}, True),
}
REPLICATED = {
    "COVID-19": STUDIES["COVID-19"],
    "Hangzhou": Study(lambda: load_archive("hangzhou")["X"][:, :, ::3], 3, {}),
    "Chasselas": STUDIES["Chasselas"]._replace(rank=3, options=NONNEG),
    "Shao": STUDIES["Shao"],
}
