"""Bayesian block-term, CP and Tucker decompositions for TensorLy.

The names exported here are public, as are ``plotting`` and ``sklearn``. All else is private.
"""

import tensorly.decomposition as _decomposition

from ._version import __version__ as __version__
from .api.aliases import register_aliases as _register_aliases
from .api.comparison import compare_models, select_rank
from .api.completion import complete
from .api.conversion import to_tensor
from .api.estimators import PBTD, PCP, PTucker
from .api.functions import btd, pbtd, pcp, ptucker
from .api.synthetic import random_btd
from .data.notices import ConvergenceWarning, DegeneracyWarning
from .model.priors import Priors
from .results.containers import BlockTermTensor
from .results.posterior import Posterior
from .results.result import BTDResult, CPResult

__all__ = [
    "PBTD",
    "PCP",
    "BTDResult",
    "BlockTermTensor",
    "CPResult",
    "ConvergenceWarning",
    "DegeneracyWarning",
    "PTucker",
    "Posterior",
    "Priors",
    "btd",
    "compare_models",
    "complete",
    "pbtd",
    "pcp",
    "ptucker",
    "random_btd",
    "select_rank",
    "to_tensor",
]

_register_aliases()

# TensorLy has no registry. A name that it already has stays its own.
for _name in ("btd", "pbtd", "pcp", "ptucker", "PBTD", "PCP", "PTucker"):
    if not hasattr(_decomposition, _name):
        setattr(_decomposition, _name, globals()[_name])
