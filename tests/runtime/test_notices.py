"""Warnings reach the user, whatever other threads are doing."""

import re
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import matlab_bridge
import tensorly_pbtd
from tensorly_pbtd import pcp
from tensorly_pbtd.models.blocks import refits
from tensorly_pbtd.runtime.notices import collect_notices, show_notices, warn
from tests.support import uniform_cp


def test_a_warning_gets_through_while_another_thread_refits(engine_only, monkeypatch, rng):
    is_refitting, may_go_on, record = threading.Event(), threading.Event(), refits.record_fit

    def wait_and_record(*arguments, **keywords):
        is_refitting.set()
        may_go_on.wait(60)
        return record(*arguments, **keywords)

    monkeypatch.setattr(refits, "record_fit", wait_and_record)
    tensor = uniform_cp(0)[0]
    with (
        warnings.catch_warnings(record=True, action="always") as shown,
        ThreadPoolExecutor() as pool,
    ):
        resampled = pool.submit(pcp, tensor, 2, inference="bootstrap", n_draws=8, random_state=0)
        try:
            assert is_refitting.wait(60)
            pcp(rng.normal(size=(8, 7, 6)), 1, random_state=0)
        finally:
            may_go_on.set()
        resampled.result()
    assert any("stands above the noise" in str(warning.message) for warning in shown)


@pytest.mark.filterwarnings("error")
def test_collected_notices_wait_until_they_are_shown():
    with collect_notices() as outer:
        with collect_notices() as inner:
            warn("dropped")
        warn("kept", FutureWarning)
    assert [notice.message for notice in (*inner, *outer)] == ["dropped", "kept"]
    with pytest.warns(FutureWarning, match="kept"):
        show_notices(outer)


@pytest.mark.parametrize("package", [tensorly_pbtd, matlab_bridge])
def test_no_module_changes_the_filters(package):
    for path in Path(package.__file__).parent.rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        assert not re.search("catch_warnings|simplefilter|filterwarnings|resetwarnings", text), path
