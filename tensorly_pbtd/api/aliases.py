"""Module paths of earlier releases, which their pickles still name.

Add a row whenever a class or function that users can hold moves to another module.
"""

import sys
from importlib import import_module

ALIASES = {
    "tensorly_pbtd._estimators": "tensorly_pbtd.api.estimators",
    "tensorly_pbtd._functions": "tensorly_pbtd.api.functions",
    "tensorly_pbtd._memory": "tensorly_pbtd.data.memory",
    "tensorly_pbtd._selection": "tensorly_pbtd.api.comparison",
    "tensorly_pbtd._synthetic": "tensorly_pbtd.api.synthetic",
    "tensorly_pbtd._warnings": "tensorly_pbtd.data.notices",
}


def register_aliases() -> None:
    """Make each old path import the present module."""
    for old_path, path in ALIASES.items():
        sys.modules[old_path] = import_module(path)
