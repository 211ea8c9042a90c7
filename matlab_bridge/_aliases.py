"""Module paths of earlier releases, which pickles and installed console scripts still name."""

_COMMAND = {"tensorly_pbtd.cli.command": "main"}
#: For each old path, the present modules and the names that moved to each.
ALIASES = {
    "matlab_bridge._command": _COMMAND,
    "matlab_bridge.cli": {},
    "matlab_bridge.cli.command": _COMMAND,
    "matlab_bridge._contents": {"tensorly_pbtd.interchange": "LoadedBlockTerms LoadedCP"},
    "matlab_bridge._decompositions": {"matlab_bridge": "load_decomposition save_decomposition"},
    "matlab_bridge._tensors": {"matlab_bridge": "Variable list_variables load_tensor save_tensor"},
}
