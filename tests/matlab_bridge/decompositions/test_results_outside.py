"""Octave and matdump see our results as a MATLAB user would."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import tensorly as tl
from numpy.testing import assert_allclose

import matlab_bridge as mb
from matlab_bridge.decompositions.layouts import LAYOUTS

pytestmark = [pytest.mark.usefixtures("no_probe"), pytest.mark.filterwarnings("error")]
BRIDGE_TESTS = Path(__file__).resolve().parents[1]

REBUILD = """
    function X = tucker(G, U)
      X = G;
      for n = 1:numel(U), X = (U{n} * reshape(X, size(U{n}, 2), [])).'; end
      X = X(:);
    end
    function X = cp(A, w)
      X = 0;
      for r = 1:size(A{1}, 2)
        X = X + tucker(w(r), cellfun(@(a) a(:, r), A, 'UniformOutput', false));
      end
    end
    function X = terms(U)
      X = 0;
      for t = 1:numel(U), X = X + tucker(U{t}{end}, U{t}(1:end - 1)); end
    end
    function X = ttensor(M)
      M = struct(M); core = struct(M.core); X = tucker(core.data, M.u);
    end
    function X = ktensor(M)
      M = struct(M); X = cp(M.u, M.lambda);
    end
"""
EXPRESSIONS = {
    "btd": ("tucker(E_G, E_U)", "ttensor(M)", "terms(U)"),
    "cp": ("cp(E_FACT, [1 1 1])", "ktensor(M)", "cp(U, [1 1 1])"),
    "tucker": ("tucker(E_CORE, E_FACT)", "ttensor(M)", "terms(U)"),
}


def test_octave_rebuilds_every_layout_and_saves_it_again(tmp_path, fits, octave):
    code, names = [REBUILD], {}
    for model, expressions in EXPRESSIONS.items():
        mb.save_tensor(tmp_path / f"{model}.mat", fits[model].to_tensor())
        for layout, expression in zip(LAYOUTS, expressions, strict=True):
            names[name := f"{model}_{layout}.mat"] = fits[model]
            mb.save_decomposition(tmp_path / name, fits[model], layout)
            code.append(f"""
                clear -v; load {model}.mat; load {name}
                assert(norm({expression} - X(:)) < 1e-12 * norm(X(:))); save -v7 again_{name}
            """)
    code.append("""
        load btd_toolbox.mat
        assert(reshape(pbtd.core.mean(1:12), D(1, :)), E_G(1:2, 1:3, 1:2));
        assert(pbtd.core_std{1}(:), pbtd.core.std(1:12));
        E_U{1} = -E_U{1}; save -v7 edited.mat E_G E_U ELBO D pbtd; disp agreed
    """)
    assert "agreed" in octave("\n".join(code))
    for name, fit in names.items():
        assert mb.load_decomposition(tmp_path / f"again_{name}").summary() == fit.summary()
    with pytest.warns(UserWarning, match="E_U changed"):
        edited = mb.load_decomposition(tmp_path / "edited.mat")
    assert_allclose(tl.to_numpy(edited.factors[0]), -tl.to_numpy(fits["btd"].factors[0]))


def test_labels_survive_octave(tmp_path, octave):
    shutil.copy(BRIDGE_TESTS / "fixtures" / "cp_labelled_v7.mat", tmp_path / "fit.mat")
    printed = octave("""
        load fit.mat; disp(datestr(pbtd.labels{2}.values(1), 29)); disp(pbtd.labels{1}.values{1});
        save -v7 again.mat
    """)
    assert printed.split() == ["2024-02-28", "rye"]
    labels = mb.load_decomposition(tmp_path / "again.mat")._fit.labels
    assert labels.names[0] == "gröda"
    assert labels.coordinates[0].tolist() == ["rye", "råg", "黑麦", "🌾", "", "oat"]


def test_the_examples_matlab_half(tmp_path, fits, octave):
    fit = fits["btd"]
    X = tl.to_numpy(fit.to_tensor()) + 0.25
    X[0, 0, 0] = np.nan
    mb.save_tensor(tmp_path / "data.mat", X)
    mb.save_decomposition(tmp_path / "fit.mat", fit)
    shutil.copy(BRIDGE_TESTS.parents[1] / "examples" / "matlab_round_trip.m", tmp_path)
    assert f"RMS residual 0.2500, noise std {fit.noise_std:.4f}" in octave("matlab_round_trip")
    block = mb.load_decomposition(tmp_path / "first_block.mat")
    assert_allclose(tl.to_numpy(block.to_tensor()), tl.to_numpy(fit.blocks[0].to_tensor()))


CP = {"E_FACT": "3x1 CELL", "E_FACT2": "3x1 CELL", "E_Lambda": "3x1 CELL"}
CP["Lowerbound"] = "5x1 DOUBLE"
BTD = {"E_G": "5x6x4 DOUBLE", "E_U": "1x3 CELL", "ELBO": "1x5 DOUBLE", "D": "3x3 DOUBLE"}


@pytest.mark.parametrize(
    ("model", "layout", "expected"),
    [
        ("btd", "toolbox", BTD),
        ("cp", "toolbox", CP),
        ("tucker", "toolbox", CP | {"E_CORE": "3x4x2 DOUBLE"}),
        ("btd", "tensorlab", {"U": "1x3 CELL"}),
    ],
)
def test_matdump_sees_classes_and_sizes(path, version, fits, matdump, model, layout, expected):
    mb.save_decomposition(path, fits[model], layout, version)
    rows = [line.split() for line in matdump("-f", "whos", path).splitlines()]
    seen = {row[0]: f"{row[1]} {row[-1][2:-6]}" for row in rows if row and row[0] != "Name"}
    assert seen == expected | {"pbtd": "1x1 STRUCT"}
