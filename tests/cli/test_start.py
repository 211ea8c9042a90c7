"""Every way to start the command answers --help without a numerical library."""

import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
SCRIPT = """
import sys
from {module} import {function} as main
assert main(["--help"]) == main(["fit", "--help"]) == 0
heavy = {{"numpy", "scipy", "h5py", "tensorly"}} & set(sys.modules)
assert not heavy, heavy
"""


# A console script that an earlier release installed keeps its import until it is installed again.
@pytest.mark.parametrize(
    "entry",
    [PROJECT["scripts"]["pbtd"], "matlab_bridge._command:main", "matlab_bridge.cli.command:main"],
)
def test_help_is_quick(entry):
    module, function = entry.split(":")
    command = [sys.executable, "-c", SCRIPT.format(module=module, function=function)]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    assert "--rank" in done.stdout
