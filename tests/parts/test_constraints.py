import numpy as np
import pytest

from tensorly_pbtd import Priors, pbtd, pcp, ptucker, random_btd
from tensorly_pbtd.parts.factors.registry import parse_constraint
from tests.support import error, host, nonnegative_cp, slow, with_holes

FAMILIES = [
    *(f"normal {prior}" for prior in ("constant", "scale", "ard", "wishart")),
    *(
        f"{kind} {prior}"
        for kind in ("nonneg", "nonneg expo")
        for prior in ("constant", "scale", "ard", "sparse")
    ),
    "uniform",
]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("non-negative ARD", ("nonneg", "ard", False)),
        (" Nonneg  expo scale indi", ("nonneg expo", "scale", True)),
        ("non-negative exponential sparse individual", ("nonneg expo", "sparse", True)),
        ("normal wishart", ("normal", "wishart", False)),
        ("infinity", ("uniform", "constant", False)),
        ("infty", ("uniform", "constant", False)),
    ],
)
def test_the_toolboxs_strings(text, expected):
    family = parse_constraint(text)
    assert (family.name, family.prior, family.individual) == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": "nonneg wishart"}, "'nonneg' factors do not combine with the 'wishart'"),
        ({"constraints": "normal sparse"}, "'normal' factors do not combine with the 'sparse'"),
        ({"constraints": "orthogonal ard"}, "no prior on a precision"),
        ({"constraints": "bimodal"}, "Unknown constraint 'bimodal'"),
        ({"constraints": ["nonneg"] * 2}, "each of the 3 modes"),
        ({"constraints": "orthogonal"}, "cannot have 4 columns in mode 2"),
        (
            {"constraints": ["orthogonal", None, None], "noise": 0},
            "noise in mode 0 does not combine",
        ),
        (
            {
                "constraints": "normal",
                "priors": Priors(concentration=[np.ones((6, 4)), None, None]),
            },
            "does not combine",
        ),
        ({"noise": [3]}, "noise must name a mode"),
        ({"noise": "heteroscedastic"}, "unless it lists modes"),
    ],
)
def test_what_cannot_work_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        pcp(np.ones((6, 5, 3)), 4, **options)


@pytest.mark.parametrize("constraints", [slow(f) if n % 4 else f for n, f in enumerate(FAMILIES)])
def test_each_family_recovers_prunes_and_scores(constraints):
    tensor, signal, _ = nonnegative_cp((18, 14, 12), 3, 0.1)
    tensor = with_holes(tensor, 0.2)
    fit = pcp(tensor, 5, constraints=constraints, random_state=0)
    assert len(fit.effective_ranks) == 3
    assert error(fit, signal) < 0.025
    assert error(fit.prune(), signal) < 0.025
    assert np.diff(fit.elbo_history).min() > -1e-6
    assert (np.diff(host(fit.weights)) <= 0).all() and host(fit.weights).min() >= 0
    if "normal" not in constraints:
        assert min(host(factor).min() for factor in fit.factors) >= 0
    if constraints == "uniform":
        assert max(host(factor).max() for factor in fit.factors) <= 1
    low, high = map(host, fit.interval())
    assert 0.85 < np.mean((low < signal) & (signal < high)) < 0.995
    np.testing.assert_allclose(
        host(fit.transform(tensor))[:, :3], host(fit.factors[0])[:, :3], atol=0.01
    )


@pytest.mark.parametrize("constraints", ["nonneg", "normal ard", "uniform"])
def test_units_do_not_matter(constraints):
    tensor = nonnegative_cp((12, 10, 8), 2, 0.1)[0]
    one, other = (
        pcp(c * tensor, 2, constraints=constraints, noise=1, random_state=0) for c in (1, 1e-9)
    )
    np.testing.assert_allclose(host(other.factors[0]), host(one.factors[0]), atol=1e-7)
    np.testing.assert_allclose(host(other.noise_std), 1e-9 * host(one.noise_std), rtol=1e-6)


def test_a_given_start_with_holes_and_non_negative_factors():
    tensor, signal, factors = nonnegative_cp((12, 10, 8), 2, 0.1)
    rough = (None, [factor + 0.1 for factor in factors])
    fit = pcp(with_holes(tensor, 0.3), 2, constraints="nonneg", init=rough, random_state=0)
    assert error(fit, signal) < 0.04


def test_orthogonal_factors_are_orthogonal_across_blocks(rng):
    factors = [np.linalg.qr(rng.normal(size=(n, 3)))[0] for n in (12, 10, 8)]
    signal = np.einsum("r,ir,jr,kr->ijk", [30.0, 20, 10], *factors)
    tensor = signal + 0.1 * rng.normal(size=signal.shape)
    fit = pcp(tensor, 4, constraints="orthogonal", random_state=0).prune()
    assert error(fit, signal) < 0.04
    for factor in fit.sample(1, 0)[0].factors:
        np.testing.assert_allclose(host(factor).T @ host(factor), np.eye(3), atol=1e-10)
    np.testing.assert_allclose(host(fit.transform(tensor, 1)), host(fit.factors[1]), atol=1e-4)


def test_a_non_negative_core(rng):
    factors = [rng.random((n, 2)) ** 4 for n in (15, 14, 13)]
    signal = np.einsum("abc,ia,jb,kc->ijk", rng.random((2, 2, 2)), *factors)
    tensor = signal + 0.05 * signal.std() * rng.normal(size=signal.shape)
    fit = ptucker(tensor, 2, constraints="nonneg", nonnegative_core=True, random_state=0)
    assert min(host(part).min() for part in (fit.core, *fit.factors)) >= 0
    assert error(fit, signal) < 0.015


def test_gaussian_factors_with_ll1_blocks():
    tensor, truth = random_btd((18, 16, 12), [(3, 3, 1), (2, 2, 1)], snr_db=25, random_state=1)
    fit = pbtd(tensor, (4, 4, 1), n_blocks=3, constraints="normal", random_state=0)
    assert sorted(fit.effective_ranks) == [(2, 2, 1), (3, 3, 1)]
    assert error(fit, truth) < 0.02


@pytest.mark.parametrize(("rank", "missing"), [(1, 0), slow(1, 0.3), slow(2, 0)])
def test_slice_noise_spanning_a_factor_of_100(rank, missing, rng):
    signal = host(random_btd((30, 20, 20), rank, n_blocks=3, random_state=2)[0])
    levels = 0.05 * signal.std() * rng.permutation(np.geomspace(1, 100, 30))
    tensor = with_holes(signal + levels[:, None, None] * rng.normal(size=signal.shape), missing)
    fit, plain = (
        pbtd(tensor, rank, n_blocks=3, noise=n, random_state=0) for n in ([0], "homoscedastic")
    )
    assert np.corrcoef(np.log(host(fit.noise_std)), np.log(levels))[0, 1] > 0.99
    assert error(fit, signal) < 0.75 * error(plain, signal)
    np.testing.assert_allclose(host(fit.transform(tensor)), host(fit.factors[0]), atol=0.01)


def test_noise_in_two_modes_broadcasts(rng):
    signal = host(random_btd((20, 15, 30), 1, n_blocks=2, random_state=0)[0])
    levels = 0.03 * signal.std() * np.geomspace(1, 10, 20)[:, None, None] * np.geomspace(1, 5, 30)
    fit = pcp(signal + levels * rng.normal(size=signal.shape), 2, noise=(0, 2), random_state=0)
    np.testing.assert_allclose(host(fit.noise_std), levels, rtol=0.25)
