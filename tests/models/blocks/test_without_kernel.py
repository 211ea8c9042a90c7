"""An installation without the compiled kernel works, and says what it lacks."""

import numpy as np
import pytest

from tensorly_pbtd import extension, pcp, ptucker, random_btd
from tensorly_pbtd.cli.command import main
from tensorly_pbtd.models.blocks import cautions


@pytest.fixture(autouse=True)
def _no_extension(monkeypatch):
    monkeypatch.delenv(extension.SWITCH, raising=False)
    monkeypatch.setattr(extension, "_NAME", "tensorly_pbtd.kernels._never_built")
    monkeypatch.setattr(extension, "_import_extension", extension._import_extension.__wrapped__)


@pytest.fixture
def X():
    return random_btd((9, 8, 7), 1, n_blocks=2, snr_db=30, random_state=0)[0]


def test_the_version_says_so(capsys):
    assert main(["--version"]) == 0
    assert "kernel is not installed. Install a C compiler" in capsys.readouterr().out


def test_a_slow_call_says_so(X, monkeypatch):
    monkeypatch.setattr(cautions, "_SLOW_SECONDS", 0)
    with pytest.warns(UserWarning, match="kernel is not installed"):
        assert len(pcp(X, random_state=0).weights) == 2


@pytest.mark.filterwarnings("error")
def test_no_advice_where_it_would_not_help(X, monkeypatch):
    monkeypatch.setattr(cautions, "_SLOW_SECONDS", np.inf)
    pcp(X, 2, random_state=0)
    monkeypatch.setattr(cautions, "_SLOW_SECONDS", 0)
    ptucker(X, 2, random_state=0)
    monkeypatch.setenv(extension.SWITCH, "0")
    pcp(X, 2, random_state=0)
