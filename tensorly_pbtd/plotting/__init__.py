"""Plots of decompositions. They need Matplotlib.

Each plot takes a result from any backend, draws on the axes given or on a new figure, and
returns the figure without showing it.
"""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("Plots need Matplotlib. Install it with: pip install matplotlib") from error

from ._conclusions import plot_features, plot_groups
from ._coupled import plot_coupled
from ._diagnosis import plot_diagnosis, plot_selection
from ._evidence import plot_comparison, plot_elbo
from ._loadings import plot_loadings
from ._materials import plot_materials
from ._overview import plot_overview
from ._predictions import plot_predictions
from ._profiles import plot_profiles
from ._report import html_report
from ._scores import plot_calibration, plot_scores

__all__ = [
    "html_report",
    "plot_calibration",
    "plot_comparison",
    "plot_coupled",
    "plot_diagnosis",
    "plot_elbo",
    "plot_features",
    "plot_groups",
    "plot_loadings",
    "plot_materials",
    "plot_overview",
    "plot_predictions",
    "plot_profiles",
    "plot_scores",
    "plot_selection",
]
