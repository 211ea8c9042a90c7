"""Bayesian block-term, CP and Tucker decompositions for TensorLy.

The names exported here are public, as are ``plotting`` and ``sklearn``. All else is private.
"""

import sys as _sys
from types import ModuleType as _ModuleType
from typing import TYPE_CHECKING

from . import _aliases, _imports
from ._version import __version__ as __version__

if TYPE_CHECKING:
    from .api.calibration import calibrate
    from .api.comparison import compare_models, select_rank
    from .api.completion import complete
    from .api.conversion import to_tensor
    from .api.coupled import pcoupled
    from .api.estimators import PBTD, PCP, PTucker
    from .api.functions import btd, pbtd, pcp, ptucker
    from .api.groups import compare_groups
    from .api.parafac2 import pparafac2
    from .api.synthetic import random_btd
    from .models.blocks.result import BTDResult, CPResult
    from .models.coupled.result import CoupledResult
    from .models.parafac2.result import Parafac2Result
    from .parts.priors import Priors
    from .results.containers import BlockTermTensor
    from .results.posterior import Posterior
    from .runtime.notices import ConvergenceWarning, DegeneracyWarning

__all__ = [
    "PBTD",
    "PCP",
    "BTDResult",
    "BlockTermTensor",
    "CPResult",
    "ConvergenceWarning",
    "CoupledResult",
    "DegeneracyWarning",
    "PTucker",
    "Parafac2Result",
    "Posterior",
    "Priors",
    "btd",
    "calibrate",
    "compare_groups",
    "compare_models",
    "complete",
    "pbtd",
    "pcoupled",
    "pcp",
    "pparafac2",
    "ptucker",
    "random_btd",
    "select_rank",
    "to_tensor",
]

_HOMES = {
    "api.calibration": "calibrate",
    "api.comparison": "compare_models select_rank",
    "api.completion": "complete",
    "api.conversion": "to_tensor",
    "api.coupled": "pcoupled",
    "api.estimators": "PBTD PCP PTucker",
    "api.functions": "btd pbtd pcp ptucker",
    "api.groups": "compare_groups",
    "api.parafac2": "pparafac2",
    "api.synthetic": "random_btd",
    "parts.priors": "Priors",
    "results.containers": "BlockTermTensor",
    "models.coupled.result": "CoupledResult",
    "results.posterior": "Posterior",
    "models.blocks.result": "BTDResult CPResult",
    "models.parafac2.result": "Parafac2Result",
    "runtime.notices": "ConvergenceWarning DegeneracyWarning",
}
_ON_TENSORLY = "btd pbtd pcoupled pcp pparafac2 ptucker PBTD PCP PTucker"


def _offer_to_tensorly(decomposition: _ModuleType) -> None:
    _imports.offer_names(decomposition, {__name__: _ON_TENSORLY})


_imports.offer_names(_sys.modules[__name__], {f"{__name__}.{k}": v for k, v in _HOMES.items()})
_imports.register_aliases(_aliases.ALIASES)
# TensorLy has no registry. A name that it already has stays its own.
if "tensorly" in _sys.modules:
    import tensorly.decomposition as _decomposition

    _offer_to_tensorly(_decomposition)
else:
    _sys.meta_path.insert(0, _imports.AfterImport("tensorly.decomposition", _offer_to_tensorly))
