"""Designs in which a plain calibration line is sure and wrong."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize

from tensorly_pbtd import calibrate, pcoupled, pcp, pparafac2
from tensorly_pbtd.io.known_amounts import read_known
from tensorly_pbtd.results.lines import Line, PredictionLine
from tensorly_pbtd.tasks.calibration import regression
from tensorly_pbtd.tasks.calibration.analytes import Match, Reading
from tensorly_pbtd.tasks.calibration.backgrounds import Backgrounds
from tensorly_pbtd.tasks.calibration.pooling import pool_amounts
from tensorly_pbtd.tasks.calibration.standards import Standards
from tests.support import host, slow

UNIT = 1e-6
PLAIN = {"constraints": "nonneg", "noise": "homoscedastic", "random_state": 0}
quiet = pytest.mark.filterwarnings("error")


def bands(length, centres, width=0.15):
    return np.exp(-(((np.linspace(0, 1, length)[:, None] - centres) / width) ** 2))


def measure(amounts, centres, rng, noise=0.005):
    signal = np.einsum("ir,jr,kr->ijk", amounts, bands(24, centres), bands(16, centres))
    return 1e4 * rng.normal(signal, noise)


def hide(amounts, n_standards):
    return np.where(np.arange(len(amounts)) < n_standards, UNIT * amounts, np.nan)


def covers(found, amounts):
    return (found.low < UNIT * amounts) & (UNIT * amounts < found.high)


def with_one_interferent(rng):
    amounts = rng.uniform(1, 5, (24, 3))
    amounts[:23, 2] = 0
    tensor = np.einsum("ir,jr,kr->ijk", amounts, rng.random((20, 3)) ** 3, rng.random((15, 3)) ** 3)
    return rng.normal(tensor, 0.02), amounts[:, 0]


@quiet
def test_the_unknowns_have_a_say_in_the_rank():
    tensor, truth = with_one_interferent(np.random.default_rng(0))
    found = calibrate(tensor, hide(truth, 20), **PLAIN)
    assert found.fit.rank == 3 and found.estimate[-1] == pytest.approx(UNIT * truth[-1], rel=0.02)
    assert np.all(found.high - found.low < 0.1 * UNIT)


def test_an_interferent_that_the_rank_leaves_out_widens_its_own_sample(rng):
    tensor, truth = with_one_interferent(rng)
    with pytest.warns(UserWarning, match="samples 23 hold something that the model lacks"):
        found = calibrate(tensor, hide(truth, 20), 2, **PLAIN)
    assert covers(found, truth)[-1] and np.all((found.high - found.low)[:-1] < 0.3 * UNIT)


def test_standards_from_one_stock_of_two_chemicals(rng):
    amounts = np.vstack([np.outer(np.arange(1, 7), [1, 0.5]), [[5, 0.5], [1, 2.5], [3, 1.5]]])
    with pytest.warns(UserWarning, match=r"Two components.*samples 6, 7, whose"):
        found = calibrate(measure(amounts, [0.3, 0.6], rng), hide(amounts[:, 0], 6), 2, **PLAIN)
    assert covers(found, amounts[:, 0])[6:8].all() and covers(found, 2 * amounts[:, 1])[6:8].all()
    assert found.high[8] - found.low[8] < 0.05 * UNIT


@pytest.mark.parametrize("rank", [1, 2, "stable"])
def test_a_matrix_cannot_separate_an_interferent(rank, rng):
    amounts = np.column_stack([[1, 2, 3, 4, 5, 6, 1, 3], [0] * 6 + [3, 0]])
    matrix = rng.normal(amounts @ bands(40, [0.45, 0.55]).T, 0.005)
    with (
        warnings.catch_warnings(action="ignore"),
        pytest.warns(UserWarning, match="samples 6 hold.*A matrix"),
    ):
        found = calibrate(matrix, hide(amounts[:, 0], 6), rank, **PLAIN)
    assert covers(found, amounts[:, 0])[6]


@pytest.mark.filterwarnings("error:.*A matrix")
def test_a_matrix_whose_standards_hold_the_interferent(rng):
    amounts = rng.uniform(1, 3, (16, 2))
    amounts[:2, 0] = 0.5, 3.5
    matrix = rng.normal(amounts @ bands(40, [0.45, 0.55]).T, 0.005)
    found = calibrate(matrix, hide(amounts[:, 0], 10), 2, random_state=0)
    np.testing.assert_allclose(found.estimate, UNIT * amounts[:, 0], atol=0.03 * UNIT)


def test_standards_over_three_decades(rng):
    truth = np.array([0.01, 0.03, 0.1, 0.3, 1, 3, 10, 0.02, 5])
    errors = [0.01, -0.02, 0.03, 0.01, -0.02, -0.03, 0.02, 0, 0]
    tensor = measure((truth * np.add(1, errors))[:, None], [0.5], rng, 1e-4)
    found = calibrate(tensor, hide(truth, 7), 1, **PLAIN)
    np.testing.assert_allclose(found.estimate[7:], UNIT * truth[7:], rtol=0.03)
    assert np.all((found.high - found.low)[7:] / found.estimate[7:] < 0.4)
    assert "weighted" in str(found) and covers(found, truth)[7:].all()


def test_a_weighted_line_is_numpys(rng):
    x = np.geomspace(0.1, 50, 8)
    stds = np.hypot(1, x / 0.4)
    y = 3 - 40 * x + stds * rng.normal(size=8)
    line = Line(x, y, True, 0.4)
    (slope, intercept), covariance = np.polyfit(x, y, 1, w=1 / stds, cov="unscaled")
    assert (line.slope, line.respond(0)) == pytest.approx((slope, intercept))
    assert line.propagate(np.array(7.0), stds**2) == pytest.approx([7, 1] @ covariance @ [7, 1])


@pytest.mark.parametrize(("knee", "least", "most"), [(np.inf, 0, 0.06), (0.05, 0.9, 1)])
def test_the_scatter_decides_on_weights_and_the_intervals_hold(knee, least, most, rng):
    x, new = np.geomspace(0.01, 10, 10), np.array([0.02, 5])
    weighted, hits = [], []
    for _ in range(400):
        line = Line.weighted(x, rng.normal(x, 1e-3 * np.hypot(1, x / knee)), True)
        estimates = line.estimate(rng.normal(new, 1e-3 * np.hypot(1, new / knee)))
        weighted.append(np.isfinite(line.knee))
        hits.append(np.abs(estimates - new) < line.find_margins(estimates, 0.9))
    assert least <= np.mean(weighted) <= most
    np.testing.assert_allclose(np.mean(hits, axis=0), 0.9, atol=0.07)


def test_an_analyte_that_is_a_mixture_beside_an_interferent(rng):
    amounts = rng.uniform(0.2, 1, (20, 3))
    amounts[:12, 2] = 0
    truth = amounts[:, 0] + 2 * amounts[:, 1]
    tensor = measure(amounts * [1, 1, 5], [0.3, 0.6, 0.45], rng)
    with warnings.catch_warnings(action="ignore"):
        found = calibrate(tensor, hide(rng.normal(truth, 0.02), 12), 3, **PLAIN)
    assert np.abs(found.estimate - UNIT * truth)[12:].max() < 0.04 * UNIT
    assert "regression" in str(found) and np.all(found.high - found.low < 0.25 * UNIT)


def test_the_regression_against_a_gaussian_process(rng):
    scores, variances = rng.normal(size=(9, 3)), rng.uniform(1, 4, 7)
    amounts = np.append(rng.normal(size=7), [np.nan] * 2)

    def solve(scores):
        """The constant has a vast prior, and the evidence is of the differences alone."""
        kernel = scores @ scores.T + 1e7
        inverse = np.linalg.inv(kernel[:7, :7] + np.diag(variances))
        left_out = amounts[:7] - inverse @ amounts[:7] / inverse.diagonal()
        contrasts = linalg.null_space(np.ones((1, 7)))
        spread = contrasts.T @ (scores[:7] @ scores[:7].T + np.diag(variances)) @ contrasts
        seen = contrasts.T @ amounts[:7]
        squares = seen @ np.linalg.solve(spread, seen)
        evidence = -np.linalg.slogdet(spread)[1] / 2 - 3 * np.log(squares)
        return evidence, np.append(left_out, kernel[7:, :7] @ inverse @ amounts[:7])

    ours = [regression._predict(size * scores, amounts, variances) for size in (1, 5)]
    theirs = [solve(size * scores) for size in (1, 5)]
    np.testing.assert_allclose(ours[0].amounts, theirs[0][1], atol=1e-5)
    assert ours[1].log_evidence - ours[0].log_evidence == pytest.approx(theirs[1][0] - theirs[0][0])


def test_a_regression_is_seldom_chosen_by_luck(rng):
    chosen = 0
    for scores in rng.random((50, 10, 4)):
        amounts = hide(rng.normal(scores[:, 0], 0.02), 7)
        chosen += regression.regress(scores, 0, amounts) is not None
    assert chosen <= 1


def test_pooled_intervals_span_fits_that_differ_and_ignore_a_vague_one():
    known = np.arange(1.0, 7)
    errors = 0.01 * np.array([1, -1, 1, -1, 1, -1])

    def read(unknown, variance=0.0):
        line = PredictionLine(known, known + errors, True)
        variances = np.append(0 * known, variance)
        responses = np.append(known + errors, unknown)
        return Match(0, Reading(line, np.arange(7) < 6, responses, variances, variances), 1, {})

    estimate, low, high, _ = (own[6] for own in pool_amounts(read(3), [read(4), read(9, 50)], 0.95))
    assert estimate == pytest.approx(3.5, abs=0.01) and 2.4 < low < 3 and 4 < high < 4.6


def test_a_backgrounds_variances_against_refits(rng):
    loadings = [bands(n, [0.4, 0.55]) for n in (7, 6)]
    loadings = [own / np.linalg.norm(own, axis=0) for own in loadings]
    scores = np.array([[1, 0], [2, 0], [3, 0], [0, 2], [0, 5], [9, 3.0]])
    is_standard = np.arange(6) < 3
    is_free = np.column_stack([np.ones(6, bool), ~is_standard])
    start = np.concatenate([scores[is_free], *(own.ravel() for own in loadings)])

    def unpack(flat):
        own = np.zeros((6, 2))
        own[is_free] = flat[:9]
        parts = flat[9:23].reshape(7, 2), flat[23:].reshape(6, 2)
        return own, *(part / np.linalg.norm(part, axis=0) for part in parts)

    def predict(flat):
        return np.einsum("ir,jr,kr->ijk", *unpack(flat)).ravel()

    jacobian = optimize.approx_fprime(start, predict, 1e-7)
    expected = np.zeros((6, 2))
    expected[is_free] = np.linalg.pinv(jacobian.T @ jacobian, 1e-9).diagonal()[:9]
    found = Backgrounds(scores, loadings, is_standard, np.array([False, True]))
    np.testing.assert_allclose(found.measure_variances(False), expected, rtol=1e-3, atol=1e-12)
    assert found.measure_variances(True)[5, 0] != pytest.approx(expected[5, 0], rel=1e-2)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("n_studies", [16, slow(80)])
def test_blanks_with_an_interferent_seldom_pass_their_own_limit(n_studies):
    passed = []
    for rng in map(np.random.default_rng, range(n_studies)):
        analyte = np.append(np.linspace(0, 1, 8), np.zeros(8))
        amounts = np.column_stack([analyte, np.append(np.zeros(8), rng.uniform(1, 3, 8))])
        found = calibrate(measure(amounts, [0.45, 0.53], rng, 0.02), hide(analyte, 8), 2, **PLAIN)
        limits = found.detection_limit, found.sample_detection_limit[8:]
        passed.append([np.mean(found.estimate[8:] > limit / 2) for limit in limits])
    by_the_line, by_their_own = np.mean(passed, axis=0)
    assert by_the_line > 0.2 and 0.005 < by_their_own < 0.11


NAMES = [f"w{n}" for n in range(14)]


def plate(rng, saturation=0.0):
    """Runs of an analyte and of an internal standard, whose injections differ in volume."""
    truth = np.append(np.arange(1.0, 6), rng.uniform(1, 5, 9))
    volumes = rng.uniform(0.6, 1.4, 14)
    peaks = bands(40, rng.uniform(0.35, 0.65, 14), 0.08).T[:, :, None]

    def record(amounts, centre):
        signal = amounts[:, None, None] * peaks * bands(15, [centre], 0.3).T
        return dict(zip(NAMES, rng.normal(signal - saturation * signal**2, 0.002), strict=True))

    known = pd.Series(UNIT * truth, NAMES)[:5].sample(frac=1, random_state=0)
    return record(truth * volumes, 0.3), record(volumes, 0.7), known, truth, volumes


@quiet
def test_areas_over_an_internal_standard_in_every_form(rng):
    runs, of_standard, known, truth, volumes = plate(rng)
    fit = pparafac2(runs, 1, random_state=0)
    backwards = pparafac2(dict(reversed(of_standard.items())), 1, random_state=0)
    for internal in (volumes, pd.Series(volumes, NAMES)[::-1], backwards):
        found = calibrate(fit, known, internal_standard=internal)
        np.testing.assert_allclose(found.estimate[NAMES], UNIT * truth, rtol=0.01)
    assert found.fit is fit and "component 0 of 1" in str(found)

    stds = np.where(np.arange(14) == 9, 0.1 * volumes, 0)
    doubtful = calibrate(fit, known, internal_standard=(volumes, stds))
    shares = (doubtful.high - doubtful.estimate)[NAMES] / (UNIT * truth)
    assert 0.19 < shares["w9"] < 0.33 and shares.drop("w9").max() < 0.02


def test_twins_are_summed(rng):
    runs, _, known, truth, volumes = plate(rng, saturation=0.005)
    with pytest.warns(UserWarning, match="may be one analyte"):
        fit = pparafac2(runs, 2, random_state=0, n_iter_max=50, tol=1e-3)
    total = host(fit.areas).sum(1) / volumes
    found = calibrate(fit, known, internal_standard=volumes)
    assert np.corrcoef(found.estimate[NAMES], total)[0, 1] > 1 - 1e-9
    np.testing.assert_allclose(found.estimate[NAMES], UNIT * truth, rtol=0.04)


def test_a_spectrum_of_mixed_signs_may_have_taken_area(rng):
    runs, _, known, _, volumes = plate(rng)
    background = np.outer(np.linspace(1, 0, 40), np.linspace(-1, 1, 15))
    runs = {name: run + rng.uniform(0.05, 0.2) * background for name, run in runs.items()}
    with pytest.warns(UserWarning, match="mixed signs"):
        found = calibrate(pparafac2(runs, 2, random_state=0), known, internal_standard=volumes)
    assert np.all(found.high - found.low > 0.3 * UNIT)


@pytest.mark.parametrize("rank", [1, 4])
def test_peaks_that_shift_are_noticed_and_the_advice_works(rank, rng):
    runs, _, _, truth, volumes = plate(rng)
    tensor, known = np.array(list(runs.values())), hide(truth * volumes, 7)
    with (
        warnings.catch_warnings(action="ignore"),
        pytest.warns(UserWarning, match=r"shift along mode 1.*calibrate\(pparafac2\(X\), known\)"),
    ):
        calibrate(tensor, known, rank, **PLAIN)
    with warnings.catch_warnings(action="ignore"):
        found = calibrate(pparafac2(tensor, random_state=0), known)
    np.testing.assert_allclose(found.estimate, UNIT * truth * volumes, rtol=0.01)


def shift_one_peak(rng, noise):
    """Return samples of one peak, which moves by a fifth of its width, and their amounts."""
    amounts, centres = rng.uniform(1, 2, 12), rng.normal(30, 1, 12)
    peaks = np.exp(-(((np.arange(60) - centres[:, None]) / 5) ** 2))
    return rng.normal(np.einsum("i,ij,k->ijk", amounts, peaks, rng.random(15)), noise), amounts


def test_a_small_shift_is_noticed_in_much_noise(rng):
    tensor, amounts = shift_one_peak(rng, noise=0.04)
    with pytest.warns(UserWarning, match="shift along mode 1"):
        calibrate(tensor, hide(amounts, 8), 1, **PLAIN)


def test_a_shift_is_noticed_in_a_finished_fit_that_spent_a_twin_on_it(rng):
    tensor, amounts = shift_one_peak(rng, noise=0.01)
    with warnings.catch_warnings(action="ignore"):
        fit = pcp(tensor, 2, constraints="nonneg", random_state=0)
    with pytest.warns(UserWarning, match="shift along mode 1"):
        calibrate(fit, hide(amounts, 8))


def test_a_rank_that_leaves_an_unknown_unexplained_costs_more(rng):
    tensor, truth = with_one_interferent(rng)
    fit = pcp(tensor, 2, **PLAIN)._fit
    known = read_known(hide(truth, 20), None, len(truth))
    blind, seeing = (Standards(known, values=own).measure_cost(fit) for own in (None, tensor))
    assert seeing > blind + 10


def test_a_finished_fit_and_what_is_refused(rng):
    amounts = rng.uniform(1, 2, (8, 1))
    amounts[:2, 0] = 1, 2
    tensor, known = measure(amounts, [0.5], rng), hide(amounts[:, 0], 5)
    fit = pcp(tensor, 1, **PLAIN)
    np.testing.assert_allclose(calibrate(fit, known).low, calibrate(tensor, known, 1, **PLAIN).low)
    refusals = {
        "rank has no say": lambda: calibrate(fit, known, 2),
        "noise has no say": lambda: calibrate(fit, known, noise=[0]),
        "is a CoupledResult": lambda: calibrate(pcoupled([tensor, tensor[:, 0]], 1), known),
        "has 0 for sample 2": lambda: calibrate(
            fit, known, internal_standard=np.arange(-2, 6) ** 2
        ),
        "has none for sample 5": lambda: calibrate(fit, known, internal_standard=known),
        "2 columns": lambda: calibrate(fit, known, internal_standard=np.ones((8, 2))),
        "without center": lambda: calibrate(tensor, known, 1, center=0, internal_standard=[1] * 8),
    }
    for message, call in refusals.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()
