"""Module paths of earlier releases, which their pickles still name.

Add a row whenever a class or function that users can hold moves to another module.
"""

#: For each old path, the present modules and the names that moved to each. A name that has
#: changed too is given as ``Old=New``.
_MOVED = {
    "_estimators": {"api.estimators": "PBTD PCP PTucker"},
    "_functions": {"api.functions": "btd pbtd pcp ptucker"},
    "_memory": {"runtime.memory": "TooLargeError"},
    "_selection": {"api.comparison": "Comparison compare_models"},
    "_synthetic": {"api.synthetic": "random_btd"},
    "_warnings": {"runtime.notices": "ConvergenceWarning"},
    "api.models": {"models.blocks.request": "CombinationError"},
    "api.shifted": {"api.parafac2": "pparafac2"},
    "data.backends": {"runtime.backends": "Context"},
    "data.labels": {"io.labels": "Labels"},
    "data.memory": {"runtime.memory": "TooLargeError"},
    "data.notices": {"runtime.notices": "ConvergenceWarning DegeneracyWarning"},
    "data.preprocessing": {"io.preprocessing": "Preprocessing"},
    "data.stacking": {"io.stacking": "Gathered"},
    "data.identity": {"io.identity": "Stamp"},
    "data.stored": {
        "io.stored": "_FileArray _Hdf5Array _MappedArray _ZarrArray _Indexed _OpenDataset"
    },
    "loading": {},
    "loading.sheets": {"io.files.no_table": "NoTable"},
    "model": {},
    "model.priors": {"parts.priors": "Priors"},
    "results.coupled": {"models.coupled.result": "CoupledResult"},
    "results.coupled_fit": {"models.coupled.record": "CoupledFit"},
    "results.result": {
        "models.blocks.result": "BTDResult CPResult",
        "results.base": "ChangedResultError",
    },
    "results.shifted": {"models.parafac2.result": "Parafac2Result"},
    "results.shifted_fit": {"models.parafac2.record": "ShiftedFit=Parafac2Fit"},
    "workflows": {},
    "workflows.request": {"models.blocks.request": "CombinationError"},
}
ALIASES = {
    f"tensorly_pbtd.{old}": {f"tensorly_pbtd.{new}": names for new, names in homes.items()}
    for old, homes in _MOVED.items()
}
