"""Run the benchmarks, and write the tables that the manual includes.

A NAME is a group, such as ``paper``, or one table, such as ``paper-recovery``. By default all run.
"""

from __future__ import annotations

import argparse
import hashlib
import importlib
import multiprocessing
import os
import platform
import sys
import tempfile
import time
from collections.abc import Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from importlib.metadata import version
from pathlib import Path
from typing import Any

from _common import DATA_VARIABLE, QUICK_VARIABLE, MissingDataError, quietly
from threadpoolctl import threadpool_limits

ROOT = Path(__file__).resolve().parents[1]
#: The tables of these groups hold no wall-clock times, so they can be computed side by side.
ACCURACY = (
    "studies",
    "uncertainty",
    "paper",
    "block_terms",
    "block_search",
    "noise",
    "completion",
    "rank",
)
TIMED = ("everyday", "cohorts", "speed", "large_data")
#: The tables of this group have the same columns, and are also joined into one.
JOINED = "studies"


def list_tables(groups: Iterable[str]) -> list[str]:
    return [f"{g}-{table.__name__}" for g in groups for table in importlib.import_module(g).TABLES]


def stamp_code() -> str:
    """Return a table's first line, which tells whether the present code wrote it."""
    digest = hashlib.sha256(os.environ[QUICK_VARIABLE].encode())
    for folder in ("tensorly_pbtd", "matlab_bridge", "benchmarks"):
        for path in sorted((ROOT / folder).rglob("*")):
            if path.suffix in (".py", ".pyx", ".pxi"):
                digest.update(path.read_bytes())
    return f"<!-- benchmarks/run.py {digest.hexdigest()[:12]} -->\n\n"


def format_row(cells: Sequence[Any]) -> str:
    texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    return "|" + "|".join(texts) + "|\n"


def compute_table(name: str) -> tuple[str, float]:
    """Return the table as Markdown, and the seconds that it took."""
    group, table = name.split("-")
    start = time.perf_counter()
    with quietly(), threadpool_limits(None if group in TIMED else 1):
        header, *rows = getattr(importlib.import_module(group), table)()
    if not rows or any(len(row) != len(header) for row in rows):
        raise ValueError(f"the rows of {name} do not match its header")
    lines = [format_row(header), "|---" * len(header) + "|\n", *map(format_row, rows)]
    return "".join(lines), time.perf_counter() - start


def write_tables(names: list[str], folder: Path, stamp: str, n_jobs: int) -> list[str]:
    """Compute each table in a fresh process. Return the names of those that failed."""
    failed, context = [], multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(n_jobs, context, max_tasks_per_child=1) as pool:
        jobs = {pool.submit(compute_table, name): name for name in names}
        for job in as_completed(jobs):
            name, problem = jobs[job], job.exception()
            if isinstance(problem, MissingDataError):
                print(f"{name} was left as it is: {problem}\n", flush=True)
            elif problem is not None:
                print(f"{name} failed: {problem.__cause__ or problem}", flush=True)
                failed.append(name)
            else:
                text, seconds = job.result()
                (folder / f"{name}.md").write_text(stamp + text, encoding="utf-8")
                print(f"{name}, {seconds:.0f} s\n{text}", flush=True)
    return failed


def join_tables(folder: Path, stamp: str) -> None:
    paths = [folder / f"{name}.md" for name in list_tables([JOINED])]
    if all(path.exists() for path in paths):
        tables = [path.read_text(encoding="utf-8").splitlines(True)[2:] for path in paths]
        lines = tables[0][:2] + [line for table in tables for line in table[2:]]
        (folder / f"{JOINED}.md").write_text(stamp + "".join(lines), encoding="utf-8")


def describe_machine() -> str:
    packages = ", ".join(f"{name} {version(name)}" for name in ("NumPy", "SciPy", "TensorLy"))
    machine = f"{os.cpu_count()} {platform.machine()} cores"
    return f"Measured on {machine}, with Python {platform.python_version()}, {packages}.\n"


def is_current(path: Path, stamp: str) -> bool:
    return path.exists() and path.read_text(encoding="utf-8").startswith(stamp)


def read_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME")
    parser.add_argument("--data", type=Path, help="the folder of downloaded data sets")
    parser.add_argument("--output", type=Path, help="the tables' folder; by default docs/tables")
    parser.add_argument("--resume", action="store_true", help="keep what the present code wrote")
    parser.add_argument(
        "--quick", action="store_true", help="one small case a table, kept only with --output"
    )
    arguments, groups = parser.parse_args(), (*ACCURACY, *TIMED)
    if unknown := set(arguments.names) - {*groups, *list_tables(groups)}:
        parser.error(f"there is no {min(unknown)}; the tables are {', '.join(list_tables(groups))}")
    if arguments.data and not arguments.data.is_dir():
        parser.error(f"{arguments.data} is not a folder")
    return arguments


def run_benchmarks(arguments: argparse.Namespace, folder: Path) -> list[str]:
    os.environ[DATA_VARIABLE] = str(arguments.data or "")
    os.environ[QUICK_VARIABLE] = "1" if arguments.quick else ""
    folder.mkdir(parents=True, exist_ok=True)
    stamp, failed, n_cores = stamp_code(), [], os.cpu_count() or 1
    for groups, n_jobs in ((ACCURACY, n_cores), (TIMED, n_cores if arguments.quick else 1)):
        names = [
            name
            for name in list_tables(groups)
            if not arguments.names or {name, name.split("-")[0]} & set(arguments.names)
            if not (arguments.resume and is_current(folder / f"{name}.md", stamp))
        ]
        failed += write_tables(names, folder, stamp, n_jobs)
        if names and groups is TIMED:
            (folder / "machine.md").write_text(stamp + describe_machine(), encoding="utf-8")
    join_tables(folder, stamp)
    return failed


if __name__ == "__main__":
    arguments = read_arguments()
    with tempfile.TemporaryDirectory() as scratch:
        default = Path(scratch) if arguments.quick else ROOT / "docs" / "tables"
        failures = run_benchmarks(arguments, arguments.output or default)
    sys.exit(f"These failed: {', '.join(failures)}" if failures else 0)
