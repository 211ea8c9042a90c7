"""Public studies with a known or a published answer, and the options that their authors used."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl
from _common import data_file, public_data

NONNEG = {"constraints": "nonneg"}


def archive(folder: str | None, name: str) -> Any:
    return None if (path := data_file(folder, f"{name}.npz")) is None else np.load(path)


def _array(name: str) -> Callable[[str | None], np.ndarray | None]:
    return lambda folder: None if (data := archive(folder, name)) is None else data["X"]


def _port_survey(folder: str | None) -> np.ndarray | None:
    """The Rayleigh and Raman scatter is masked."""
    if (data := archive(folder, "portsurvey")) is None:
        return None
    emission, excitation = data["emission"][:, None], data["excitation"]
    raman = 1 / (1 / excitation - 3.4e-4)  # water's shift of 3,400 per centimetre
    lines = [excitation, 2 * excitation, raman, 2 * raman]
    clear = (emission > excitation) & np.all([abs(emission - x) > 15 for x in lines], axis=0)
    return np.where(clear, data["X"], np.nan)


def _hangzhou(folder: str | None) -> np.ndarray | None:
    return None if (data := archive(folder, "hangzhou")) is None else data["X"][:, :, ::3]


class Study(NamedTuple):
    """``is_unseen`` marks a study on which no rule was developed."""

    load: Callable[[str | None], np.ndarray | None]
    rank: int
    options: dict[str, Any]
    is_unseen: bool = False


STUDIES = {
    "amino acids": Study(lambda f: public_data(f, "claus.mat"), 3, NONNEG),
    "Dorrit": Study(lambda f: public_data(f, "dorrit.mat"), 4, NONNEG | {"noise": [0, (1, 2)]}),
    "als2004": Study(_array("als2004"), 4, NONNEG),
    "COVID-19": Study(lambda _: np.array(tl.datasets.load_covid19_serology().tensor), 2, {}),
    "IL-2": Study(lambda _: np.array(tl.datasets.load_IL2data().tensor), 3, NONNEG),
    "PortSurvey": Study(_port_survey, 6, NONNEG | {"scale": 0}),
    "Fujita": Study(_array("fujita"), 3, {"center": 0, "scale": 1}),
    "HIV": Study(_array("hiv"), 6, {}),
    "bread": Study(lambda f: public_data(f, "brod_v4.mat"), 2, {"center": 0}, True),
    "Chasselas": Study(_array("chasselas"), 4, NONNEG | {"scale": 0}, True),
    "Shao": Study(_array("shao"), 3, {"center": 0, "scale": 1}, True),
}
REPLICATED = {
    "COVID-19": STUDIES["COVID-19"],
    "Hangzhou": Study(_hangzhou, 3, {}),
    "Chasselas": Study(_array("chasselas"), 3, NONNEG, True),
    "Shao": STUDIES["Shao"],
}
