"""What programs rely on, as plain data: names, arguments, members and flags."""

import argparse
import inspect
import pkgutil

PACKAGES = ("tensorly_pbtd", "tensorly_pbtd.plotting", "matlab_bridge")
RECORDS = (
    "tensorly_pbtd.results.posterior.FactorPosterior",
    "tensorly_pbtd.results.posterior.CorePosterior",
    "tensorly_pbtd.results.posterior.NoisePosterior",
    "tensorly_pbtd.results.fit.Diagnostics",
    "tensorly_pbtd.results.containers.LeastSquaresResult",
    "tensorly_pbtd.results.fit.SearchReport",
    "tensorly_pbtd.results.diagnosis.Diagnosis",
    "tensorly_pbtd.results.novelty.NewSampleDiagnosis",
    "tensorly_pbtd.results.calibration.Calibration",
    "tensorly_pbtd.results.selection.RankSelection",
    "tensorly_pbtd.results.selection.Evidence",
    "tensorly_pbtd.results.completion.Completion",
    "tensorly_pbtd.results.completion.Candidate",
    "tensorly_pbtd.sklearn.TensorTransformer",
)


def public_names():
    exported = [f"{p}.{name}" for p in PACKAGES for name in pkgutil.resolve_name(p).__all__]
    return [*exported, *RECORDS]


def arguments(function):
    """Each argument's kind, position and default. A keyword-only one has no position."""
    if isinstance(function, type) and issubclass(function, Exception):
        return {}
    described = {}
    for position, p in enumerate(inspect.signature(function).parameters.values()):
        words = [p.kind.name.lower()]
        if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD):
            words.append(f"at {position}")
        if p.default is not p.empty:
            words.append(f"default {p.default!r}")
        elif p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
            words.append("required")
        described[p.name] = ", ".join(words)
    return described


def members(value):
    """The public members that are not TensorLy's: a method's arguments, or None for a value."""
    ours = [kind for kind in type(value).__mro__ if kind.__module__.startswith(PACKAGES)]
    names = {*getattr(value, "__dict__", ()), *(name for kind in ours for name in vars(kind))}
    methods = {name for name in names if inspect.isroutine(getattr(type(value), name, None))}
    return {
        name: arguments(getattr(value, name)) if name in methods else None
        for name in sorted(names)
        if not name.startswith("_")
    }


def flags(parser):
    """Each spelling of each flag, after its subcommand, such as ``pbtd fit --rank``."""
    described = {}
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for subcommand in action.choices.values():
                described |= flags(subcommand)
            continue
        for spelling in action.option_strings or [action.dest]:
            described[f"{parser.prog} {spelling}"] = {
                "nargs": action.nargs,
                "required": action.required,
                "default": action.default,
                "choices": action.choices and list(action.choices),
            }
    return described
