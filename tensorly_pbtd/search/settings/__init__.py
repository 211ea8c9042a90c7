"""Every tuned constant of the search, with its reason.

It offers one record for each task.
"""

from .choices import CHOICES
from .ensemble import ENSEMBLE
from .forms import FORMS
from .resampling import RESAMPLING
from .sharing import SHARING
from .shifting import SHIFTING
from .sparse import SPARSE
from .structures import SETTINGS
from .unmixing import UNMIXING

__all__ = [
    "CHOICES",
    "ENSEMBLE",
    "FORMS",
    "RESAMPLING",
    "SETTINGS",
    "SHARING",
    "SHIFTING",
    "SPARSE",
    "UNMIXING",
]
