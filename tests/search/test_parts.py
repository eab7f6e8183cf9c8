"""The parts of the search, each against an independent answer."""

import itertools

import diffrax
import numpy as np
import pytest
import scipy.stats
from scipy.linalg import expm
from scipy.optimize import LinearConstraint, curve_fit, minimize

import jaxrecon as rc
from jaxrecon._discovery.question import Question
from jaxrecon._search import beam
from jaxrecon._search.candidate import Candidate, Numbers, Summand
from jaxrecon._search.course import course_of
from jaxrecon._search.fit import Trial, fitted, regression_at
from jaxrecon._search.grammar import FREE, Factor, Term
from jaxrecon._search.least_squares import Restrictions, least_squares
from jaxrecon._search.noise import Noise, Residuals, Shape, likeliest
from jaxrecon._search.pattern import pattern_of
from jaxrecon._search.prior import PRIOR
from jaxrecon._search.proposer import Proposer
from jaxrecon._search.seeds import with_hidden, without_hidden

TS = np.linspace(0, 6, 60)
X, XX, Y = Term((0,)), Term((0, 0)), Term((1,))


def frame_of(ys, **options):
    return Question([rc.Series(TS, ys)], **options).frame


def start(frame, coefficients, constants=None, process=0.0):
    data = frame.recording
    candidate = Candidate(tuple(sorted(coefficients)), (), process > 0)
    noise = Noise.smoothers(data, np.full(frame.size, process))
    return Trial(candidate, Numbers(coefficients, constants or {}), data.smooth, noise)


def logistic(t, rate, crowding, first):
    return rate / (-crowding + (rate / first + crowding) * np.exp(-rate * t))


@pytest.fixture(scope="module")
def growth():
    return frame_of(np.random.default_rng(0).normal(logistic(TS, 1.2, -0.3, 0.8), 0.15))


@pytest.mark.parametrize("solver", [None, diffrax.Kvaerno3()])
def test_the_course_of_a_linear_law_is_the_matrix_exponential(solver):
    matrix, states = np.array([[-0.5, 3.0], [-4.0, -1.0]]), np.random.default_rng(0).random((60, 2))
    law = {Summand(i, Term((j,))): matrix[i, j] for i, j in np.ndindex(2, 2)}
    course = course_of(
        frame_of(states, solver=solver), Candidate(tuple(law)), Numbers(law, {}), states
    )
    step, scale = expm(matrix * TS[1]), course.scale
    assert np.allclose(course.gaps[:-1] * scale, states[1:] - states[:-1] @ step.T, atol=1e-5)
    assert np.allclose(course.transitions[:-1], step * scale / scale[:, None], atol=1e-4)
    pushed = np.linalg.solve(matrix, step - np.eye(2))  # by a constant slope in each equation
    assert np.allclose(course.effects.sum(2)[..., 7].T * scale[:, None], pushed, atol=1e-5)


def test_an_interval_in_which_the_law_blows_up_is_given_up(growth):
    law, states = {Summand(0, XX): 1.0}, np.where(np.arange(60) == 9, 50.0, 1.0)[:, None]
    with np.errstate(all="ignore"):
        course = course_of(growth, Candidate(tuple(law)), Numbers(law, {}), states)
    assert np.flatnonzero(course.failed).tolist() == [9] and np.isfinite(course.gaps).all()


def test_the_misfit_with_process_noise_is_that_of_a_dense_covariance(growth):
    """A random walk with measurement noise has differences whose covariance is tridiagonal."""
    regression = regression_at(growth, start(growth, {}, process=0.01))
    data, variances = growth.recording, regression.variances[:, 0]
    difference = np.diff(np.eye(60), axis=0)
    covariance = difference * variances @ difference.T + 0.01 * 60 / 59 * np.eye(59)
    expected = scipy.stats.multivariate_normal(cov=covariance).logpdf(
        np.diff(data.ys[:, 0] / data.scale)
    )
    found = regression.misses @ regression.misses + regression.constant
    assert found == pytest.approx(-2 * expected - 59 * np.log(2 * np.pi))


def test_a_fit_from_zero_finds_the_least_squares_of_the_closed_form(growth):
    trial = fitted(growth, start(growth, {Summand(0, X): 0.0, Summand(0, XX): 0.0}))
    best, covariance = curve_fit(logistic, TS, growth.recording.ys[:, 0], [1, -0.3, 1])
    errors = [*trial.numbers.vector, trial.states[0, 0]] - best
    assert np.all(np.abs(errors) < 0.1 * np.sqrt(np.diag(covariance)))


@pytest.mark.parametrize("other", ["cubic", "power", "further term"])
def test_the_proposer_predicts_the_score_of_a_real_fit(growth, other):
    power = Factor("power", 0, (FREE,))
    terms = {
        "cubic": [Term((0, 0, 0))],
        "power": [Term((), (power,))],
        "further term": [XX, Term()],
    }
    parent = fitted(growth, start(growth, {Summand(0, X): 1.0, Summand(0, XX): -0.3}))
    law = [Summand(0, term) for term in (X, *terms[other])]
    guess = Proposer(growth, parent).guess(law, {power: np.array([2.5])})
    assert abs(guess.score - parent.score) > 3
    assert fitted(growth, guess).score == pytest.approx(guess.score, abs=1.5)


@pytest.mark.parametrize(("gain", "balances"), [(1.0, 1), (0.5, 0)])
def test_a_loss_is_held_at_the_gain_only_where_that_fits(gain, balances):
    clean = np.column_stack([np.exp(-0.6 * TS), gain * (1 - np.exp(-0.6 * TS))])
    frame = frame_of(np.random.default_rng(1).normal(0.05 + clean, 0.01) - [0.05, 0])
    numbers = fitted(frame, start(frame, {Summand(0, X): -1.0, Summand(1, X): 0.3})).numbers
    loss, own = numbers.vector
    assert numbers.balances == balances
    assert own / -loss == pytest.approx(gain, rel=1e-6 if balances else 0.05)


@pytest.mark.parametrize("kind", ["even", "growing", "outliers"])
def test_the_shape_of_the_noise_is_recognised(growth, kind):
    random, signal = np.random.default_rng(2), np.geomspace(0.01, 3, 60)[:, None]
    errors = 0.1 * random.standard_normal((60, 1)) * (signal if kind == "growing" else 1)
    errors[::15] += 2.0 * (kind == "outliers")
    data, ones = growth.recording, np.ones((60, 1))
    noise = Noise.smoothers(data, np.zeros(1))
    for _ in range(3):
        noise = likeliest(growth.noises, noise, data, Residuals(errors, ones, signal), 1e-12 * ones)
    (shape,) = noise.shapes
    assert shape._replace(onset=shape.onset < 0.1) == Shape(kind == "outliers", kind == "growing")
    assert noise.variances[-1, 0] ** 0.5 == pytest.approx(
        0.3 if kind == "growing" else 0.1, rel=0.3
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_beam_holds_the_best_sets_that_trying_all_finds(seed):
    random = np.random.default_rng(seed)
    columns = random.standard_normal((9, 30)) + 2 * random.standard_normal(30)
    target = columns[1] - columns[4] + 0.5 * columns[6] + 0.1 * random.standard_normal(30)
    dictionary = beam.Dictionary(columns, np.arange(9), np.ones(9), 0)
    found = beam.choices(dictionary, target, lambda cost: 30 * np.log(cost))
    cost = lambda own: np.linalg.lstsq(columns[list(own)].T, target)[1][0]
    for size in (1, 2, 3):
        best = min((x for x in found if len(x.terms) == size), key=lambda x: x.cost)
        assert best.cost == pytest.approx(min(map(cost, itertools.combinations(range(9), size))))


def test_a_run_of_exact_zeros_does_not_magnify_the_errors():
    ys = np.random.default_rng(0).normal(logistic(TS, 1.2, -0.3, 0.8), 0.15)
    frame = Question([rc.Series(TS, ys), rc.Series(TS, 0 * ys)]).frame
    trial = start(frame, {Summand(0, X): 1.2, Summand(0, XX): -0.3})
    errors = np.append(np.random.default_rng(1).normal(0, 0.1, 60), np.full(60, 1e-4))[:, None]

    def cost(variance):
        variances = np.repeat([0.01, variance], 60)[:, None]
        own = trial._replace(noise=trial.noise._replace(variances=variances))
        return pattern_of(regression_at(frame, own), errors).cost

    assert cost(1e-20) == pytest.approx(cost(1e-8))


def test_a_form_is_cheaper_in_a_second_equation_and_an_empty_equation_is_dearer():
    frame = frame_of(np.random.default_rng(0).standard_normal((60, 2)))

    def difference(*law):
        given = frame, Candidate(law), dict.fromkeys(law, 1.0), 0
        return PRIOR.of(*given) - PRIOR._replace(echo=0, idle=0).of(*given)

    assert difference() == 0
    assert difference(Summand(0, X)) == pytest.approx(PRIOR.idle)
    assert difference(Summand(0, X), Summand(1, X)) == 0
    assert difference(Summand(0, XX), Summand(1, Term((1, 1)))) == pytest.approx(PRIOR.echo)


def test_a_hidden_component_is_dropped_with_all_terms_that_have_it():
    frame = frame_of(np.column_stack([np.sin(TS), np.cos(TS)]))
    law = {Summand(0, Y): 1.0, Summand(1, X): -1.0}
    seed = next(with_hidden(frame, start(frame, law)))
    own = {**seed.numbers.coefficients, Summand(2, X): 3.0, Summand(0, Term((0, 2))): 2.0}
    seed = seed._replace(
        candidate=seed.candidate._replace(law=tuple(sorted(own))), numbers=Numbers(own, {})
    )
    (plain,) = without_hidden(frame.larger, seed)
    assert not plain.candidate.anchors and plain.states.shape == (60, 2)
    assert len(plain.candidate.law) == 1 and plain.numbers.coefficients.items() < law.items()


@pytest.mark.parametrize("seed", range(5))
def test_least_squares_keep_to_an_equality_and_a_bound(seed):
    random = np.random.default_rng(seed)
    design, target = random.standard_normal((4, 20)) * [[1], [10], [0.1], [1]], random.random(20)
    rows, limits = np.array([[1.0, 2, 0, -1], [2, 4, 0, -2], [0, 0, 1, 0]]), np.array([1.0, 2, 0])
    known = Restrictions(rows, limits, np.array([False, False, True]))
    start = random.standard_normal(4)
    found = least_squares(design, target - start @ design, start, np.zeros(4), known)
    constraints = [LinearConstraint(rows[0], 1, 1), LinearConstraint(rows[2], ub=0)]
    cost = lambda x: np.sum((target - x @ design) ** 2)
    best = minimize(cost, np.zeros(4), constraints=constraints, tol=1e-13)
    assert found.values == pytest.approx(best.x, abs=1e-4)


@pytest.mark.parametrize("is_slow", [True, False])
def test_a_long_recording_is_thinned_if_it_is_slow_and_else_cut_short(is_slow):
    ts = np.linspace(0, 10, 9000)
    feed = np.where(ts < 3.1, 1.0, 0.2)
    ys = np.sin(ts * (1 if is_slow else 400))
    data = Question([rc.Series(ts, ys, inputs={"u": (ts, feed, "hold")})]).frame.recording
    end = data.times[-1]
    assert 2900 < len(data.times) <= 4000 and (end == 10) == is_slow
    assert data.length.sum() == pytest.approx(end) and not data.goes_on[-1]
    assert np.allclose(data.ys[:, 0], np.interp(data.times, ts, ys))
    area = data.length @ (data.inputs[0] + data.input_slopes[0] * data.length / 2)
    assert area == pytest.approx(feed[ts < end] @ np.diff(ts[ts <= end]))
