"""``compare_groups`` and ``top_features``."""

import shutil
import subprocess
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

from tensorly_pbtd import compare_groups, pbtd, pcoupled, pcp, pparafac2
from tensorly_pbtd.tasks.groups.welch import Design, adjust_by_holm
from tests.support import host

RNG = np.random.default_rng(3)
NAMES = RNG.permutation([f"s{n}" for n in range(36)])
ARM = RNG.permutation(np.repeat(["control", "treated"], [26, 10]))
SITE = RNG.permutation(np.repeat(["a", "b", "c"], [6, 12, 18]))
AGE = RNG.normal(50, 10, 36) + 8 * (ARM == "treated")
GENES = RNG.permutation([f"g{n}" for n in range(12)])
LOADINGS = RNG.normal(size=(12, 2))
#: The first source follows the arm, and the second only the age.
SCORES = RNG.normal(size=(36, 2)) + np.c_[5 * (ARM == "treated"), 0.5 * (AGE - 50)]
SIGNAL = np.einsum("ir,jr,kr->ijk", SCORES, LOADINGS, RNG.normal(size=(9, 2)))
CUBE = xr.DataArray(
    1e-7 * RNG.normal(SIGNAL, 0.1),
    {"who": NAMES, "gene": GENES, "arm": ("who", ARM), "age": ("who", AGE)},
    ["who", "gene", "time"],
)


@pytest.fixture(scope="module")
def fit():
    return pcp(CUBE, 2, random_state=0)


def find_source(scores, source=0):
    return int(np.argmax(np.abs(np.corrcoef(SCORES[:, source], host(scores).T)[0, 1:])))


def test_two_groups_get_welchs_test(fit):
    found = compare_groups(fit, pd.Series(ARM, NAMES).sort_index(), level=0.9)
    scores = host(fit.factors[0])
    welch = stats.ttest_ind(scores[ARM == "treated"], scores[ARM == "control"], equal_var=False)
    assert_allclose(found.p, welch.pvalue, rtol=1e-6)
    assert_allclose([found.low, found.high], welch.confidence_interval(0.9), rtol=1e-6)
    assert found.p_adjusted.min() >= 2 * found.p.min()  # for two components
    assert_allclose(found.effect, found.means[:, 1] - found.means[:, 0])
    assert found.to_pandas().loc["component 0", "group"] == "treated"
    assert not found.cautions and "treated: 10 samples" in repr(found)


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_against_r(fit, tmp_path):
    table = pd.DataFrame(host(fit.factors[0]), columns=["u", "v"])
    table.assign(arm=ARM, site=SITE, age=AGE).to_csv(tmp_path / "d.csv")
    script = """d <- read.csv("d.csv"); p <- c(0.04, 0.001, 0.03, 0.5)
    for (y in d[c("u", "v")]) cat(t.test(y ~ d$arm)$p.value, oneway.test(y ~ d$site)$p.value,
        coef(lm(y ~ arm + age + site, d))[2], ""); cat(p.adjust(p, "holm"))"""
    run = subprocess.run(["Rscript", "-e", script], cwd=tmp_path, check=True, capture_output=True)
    covariates = pd.DataFrame({"age": AGE, "site": SITE, "arm": ARM}, NAMES).sort_index()
    ours = [
        compare_groups(fit, "arm").p,
        compare_groups(fit, SITE).p,
        compare_groups(fit, "arm", covariates).effect,
    ]
    holm = adjust_by_holm(np.array([0.04, 0.001, 0.03, 0.5]))
    assert_allclose(np.r_[np.ravel(ours, "F"), holm], np.array(run.stdout.split(), float), 1e-5)


@pytest.mark.parametrize("covariates", ["age", ["age"], 1e9 * AGE, AGE[:, None], {"age": AGE}])
def test_a_covariate_explains_a_difference_away(fit, covariates):
    by_age = find_source(fit.factors[0], 1)
    assert compare_groups(fit, "arm").p[by_age] < 0.05
    adjusted = compare_groups(fit, "arm", covariates).p_adjusted
    assert adjusted[by_age] > 0.1 and adjusted[1 - by_age] < 1e-4


def test_a_list_of_text_is_one_covariate(fit):
    assert_allclose(*(compare_groups(fit, "arm", own).p for own in (list(SITE), {"site": SITE})))


@pytest.mark.parametrize("sizes", [(10, 30), (8, 12, 30)])
def test_unequal_spreads_with_a_covariate_keep_the_level(sizes, rng):
    codes = np.repeat(range(len(sizes)), sizes)
    age = rng.normal(codes)
    design = Design.build(codes, len(sizes), age[:, None])
    scores = 3 * age + rng.normal(size=(4000, len(codes))) * np.where(codes, 1, 4)
    assert 0.035 < np.mean(design.test_means(scores) < 0.05) < 0.07
    differences = [design.find_clearest_difference(own, 0.95) for own in scores[:600]]
    assert 0.925 < np.mean([own.low < 0 < own.high for own in differences]) < 0.98


def test_skewed_scores_do_not_make_false_findings(rng):
    values = np.r_[rng.uniform(1, 2, 34), rng.uniform(20, 30, 6)]
    design = Design.build(np.repeat([0, 1], [10, 30]), 2, np.zeros((40, 0)))
    shuffled = rng.permuted(np.tile(values, (2000, 1)), axis=1)
    p = design.test_means(shuffled)
    assert np.mean(p < 0.05) > 0.08
    # The shuffle that lies at the tenth percentile must not pass for a finding.
    assert 0.07 < design.test_by_shuffling(shuffled[np.argsort(p)[200]]) < 0.13


def test_the_adjusted_p_allows_for_skew(rng):
    # One draw of ten in six has none of the high amounts.
    amounts = np.r_[np.linspace(1.3, 2, 10), np.linspace(1, 2, 24), rng.uniform(20, 30, 6)]
    tensor = np.einsum("i,j,k->ijk", amounts, *rng.random((2, 8)))
    found = compare_groups(pcp(rng.normal(tensor, 0.01), 1, random_state=0), np.arange(40) < 10)
    assert found.p[0] < 0.02 and found.p_adjusted[0] > 0.05


def test_triplicates_can_differ(rng):
    tensor = np.einsum("i,j,k->ijk", [1, 1.1, 0.9, 5, 5.2, 4.9], *rng.random((2, 8)))
    fit = pcp(rng.normal(tensor, 0.01), 1, random_state=0)
    assert compare_groups(fit, list("aaabbb")).p_adjusted[0] < 1e-3


def test_every_model_has_scores_and_features():
    table = pd.DataFrame(RNG.normal(SCORES @ LOADINGS.T, 0.1), NAMES, GENES)[6:]
    coupled = pcoupled({"cube": CUBE, "table": table}, random_state=0)
    runs = pparafac2(CUBE.transpose("who", "time", "gene"), 2, random_state=0)
    blocks = pbtd(CUBE, (1, 1, 1), n_blocks=2, random_state=0)
    for result, scores in (coupled, coupled.scores), (runs, runs.amounts), (blocks, blocks[1][0]):
        scores = host(scores)
        means = [scores[arm == ARM].mean(0) for arm in ("control", "treated")]
        assert_allclose(compare_groups(result, "arm").effect, means[1] - means[0], rtol=1e-6)
        assert set(result.top_features("gene", 12).gene) == set(GENES)
    assert coupled.top_features("table").equals(coupled["table"].top_features(1))
    with pytest.raises(ValueError, match="Index the result"):
        coupled.top_features("cube")
    with pytest.raises(ValueError, match="share only the loadings along gene"):
        runs.top_features("time")


def test_spare_components_and_empty_samples_take_no_part():
    tensor = CUBE.copy()
    tensor[np.flatnonzero(ARM == "treated")[:4]] = np.nan
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = pcp(tensor, 3, random_state=0)
    with pytest.warns(UserWarning, match="4 samples are left out"):
        found = compare_groups(fit, "arm")
    scores = host(fit.factors[0])[:, :2]
    kept = (ARM == "treated") & tensor.notnull().values.any((1, 2))
    assert_allclose(found.means[:2, 1], scores[kept].mean(0))
    assert (found.effect[2], found.p[2], found.p_adjusted[2]) == (0, 1, 1)
    assert set(fit.top_features("gene").component) == {"component 0", "component 1"}


@pytest.mark.parametrize(
    "change",
    [
        {"who": np.r_[NAMES[:35], NAMES[:1]]},
        {"Patient ID": ("who", np.arange(36) // 2)},
        {"cage": ("who", np.argsort(np.argsort(ARM, kind="stable")) // 2)},
    ],
)
def test_it_says_when_a_subject_appears_twice(change):
    with pytest.warns(UserWarning, match="appears? twice"):
        compare_groups(pcp(CUBE.assign_coords(change), 2, random_state=0), ARM)


def test_it_says_when_the_groups_took_part():
    coded = pd.get_dummies(ARM, dtype=float).to_numpy() + 0.1 * RNG.normal(size=(36, 2))
    named = CUBE.assign_coords(gene=["Arm", *GENES[1:]])
    for fit, group in (pcoupled([CUBE.values, coded], random_state=0), ARM), (pcp(named, 2), "arm"):
        with pytest.warns(UserWarning, match="taken part in the fit"):
            compare_groups(fit, group)


@pytest.mark.parametrize(
    ("group", "covariates", "message"),
    [
        (["a"] * 36, None, "from 2 to 30"),
        (["a"] * 35 + ["b"], None, "'b' has 1"),
        ("arm", ARM == "treated", "tell the groups apart"),
        ("arm", np.where(AGE > 60, np.nan, AGE), "covariate.* has no label"),
        ("arm", "weight", "covariates is 'weight'"),
    ],
)
def test_bad_input_is_named(fit, group, covariates, message):
    with pytest.raises(ValueError, match=message):
        compare_groups(fit, group, covariates)


def test_the_top_features_are_the_largest_loadings(fit):
    table = fit.top_features("gene", n=3)
    name = f"component {find_source(fit.factors[0])}"
    own = table[table.component == name]
    assert own.gene.tolist() == GENES[np.argsort(-np.abs(LOADINGS[:, 0]))[:3]].tolist()
    whole = fit.to_pandas()[1].loc[own.gene, [name, f"{name} std"]]
    assert_allclose(own[["loading", "std"]], whole)


def test_the_plots_and_the_report_show_both(fit):
    plt = pytest.importorskip("matplotlib.pyplot")
    from tensorly_pbtd.plotting import html_report, plot_features

    found = compare_groups(fit, "arm", "age")
    assert f"{found.p_adjusted[1]:.2g}" in found.plot().axes[1].get_title()
    labels = plot_features(fit, "gene", 4).axes[0].get_yticklabels()
    assert [label.get_text() for label in labels] == fit.top_features(1, 4).gene[:4].tolist()
    plt.close("all")
    page = html_report(fit, CUBE, group="arm", covariates="age")
    assert found._repr_html_() in page and "The largest loadings along gene" in page
