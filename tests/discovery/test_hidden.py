"""`discover` with components that were not measured."""

import jax
import numpy as np
import pytest
import scipy.optimize
from reference import solve

import jaxrecon as rc

TS = np.linspace(0, 12, 60)


def runs_of(field, starts, names=("x",), seed=0):
    clean = np.array([solve(field, start, TS)[:, : len(names)] for start in starts])
    noisy = clean + 0.01 * clean.std((0, 1)) * np.random.default_rng(seed).normal(size=clean.shape)
    return [rc.Series(TS, ys, names=names) for ys in noisy]


def words(result):
    return " ".join(str(result).split())


def coefficients(side):
    return {str(term): float(value) for term, value in side.as_coefficients_dict().items()}


SPRING = runs_of(lambda t, y: [y[1], -3 * y[0] - 0.4 * y[1]], ((1, 0), (-0.3, 2)))
HUNT = lambda t, y: [1.2 * y[0] - 0.6 * y[0] * y[1], 0.3 * y[0] * y[1] - 0.9 * y[1]]
PREY = runs_of(HUNT, ((6, 1), (2, 3)))


@pytest.fixture(scope="module", autouse=True)
def optimised():
    """These searches run for long enough to repay the optimisation of their machine code."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(scope="module")
def spring():
    return rc.discover(SPRING)


def test_positions_give_an_equation_of_second_order_with_the_errors_of_its_closed_form(spring):
    def closed_form(_, damping, stiffness, *starts):
        decay, turning = damping / 2, np.sqrt(-stiffness - damping**2 / 4)
        waves = lambda x, v: (
            x * np.cos(turning * TS) + (v - decay * x) / turning * np.sin(turning * TS)
        )
        return np.concatenate([np.exp(decay * TS) * waves(*x) for x in np.reshape(starts, (2, 2))])

    ys = np.concatenate([run.ys[:, 0] for run in SPRING])
    values, covariance = scipy.optimize.curve_fit(closed_form, None, ys, (-0.4, -3, 1, 0, -0.3, 2))
    assert spring.ok and spring.model.names == ("x", "x'") and spring.hidden == ("x'",)
    table = spring.to_pandas()
    np.testing.assert_allclose(table.estimate, values, rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(table.stderr, np.sqrt(np.diag(covariance)), rtol=1e-2)


def test_the_report_says_first_that_a_component_was_added(spring):
    for text in (words(spring), spring._repr_markdown_()):
        assert text.index("1 hidden component") < text.index("=")
        assert "known only up to a change of coordinates" in text


@pytest.mark.slow
def test_a_hidden_predator_is_found_up_to_its_scale_and_can_be_refined(tmp_path):
    found = rc.discover(PREY, hidden=1)
    prey, predator = map(coefficients, found.model.to_sympy().values())
    assert found.ok and found.model.names == ("x", "z1")
    assert prey == pytest.approx({"x": 1.2, "x*z1": -1}, rel=0.05)
    assert predator == pytest.approx({"z1": -0.9, "x*z1": 0.3}, rel=0.05)
    np.testing.assert_allclose(found.trajectory[0, :, 1], 0.6 * solve(HUNT, (6, 1), TS)[:, 1], 0.06)
    found.model.save(tmp_path / "prey.json")
    again = rc.refine(
        rc.Model.load(tmp_path / "prey.json"), PREY, initial_state=found.initial_state
    )
    assert again.ok and not again.unidentified
    np.testing.assert_allclose(again.stderr.coefficients, found.stderr.coefficients, rtol=1e-2)


@pytest.mark.parametrize("seed", [0, 3, 5])
@pytest.mark.slow
def test_a_component_is_sought_whatever_weights_the_failed_model_chose(seed):
    """One run falls and the other rises. No law of x alone does both, and weights that follow such
    a law can make its residuals look white."""
    ts, random = np.linspace(0, 12, 100), np.random.default_rng(seed)
    rates = np.array([[-1.5, 0.3], [1, -0.3]])
    clean = np.array([solve(lambda t, y: rates @ y, y0, ts)[:, :1] for y0 in ((9, 0), (0, 11))])
    noisy = clean + 0.01 * clean.std() * random.normal(size=clean.shape)
    found = rc.discover([rc.Series(ts, ys, names=["x"]) for ys in noisy])
    jacobian = jax.jacfwd(lambda y: found.model(0.0, y))(np.zeros(2))
    assert found.ok and len(found.hidden) == 1 and np.count_nonzero(found.model.coefficients) <= 3
    assert np.poly(jacobian) == pytest.approx(np.poly(rates), rel=0.05)


@pytest.mark.parametrize("options", [{"hidden": 0}, {"ansatz": rc.Polynomial(5)}])
def test_none_is_added_unasked_to_an_ansatz_or_against_the_user_s_word(options):
    found = rc.discover(SPRING, **options)
    assert found.model.names == ("x",) and not found.ok and not found.hidden


def test_a_known_part_may_name_the_hidden_component():
    found = rc.discover(SPRING, rc.Polynomial(1), known={"x": "2*z1"}, hidden=1)
    own = coefficients(found.model.to_sympy()["z1"])
    assert found.ok and own == pytest.approx({"x": -1.5, "z1": -0.4}, rel=0.03)


def test_a_component_may_be_missing_from_some_runs():
    whole = runs_of(HUNT, ((6, 1), (2, 3)), ("x", "y"))
    found = rc.discover([whole[0], rc.Series(TS, whole[1].ys[:, 0], names=["x"])], rc.Polynomial(2))
    assert found.ok and not found.hidden and np.count_nonzero(found.model.coefficients) == 4
    np.testing.assert_allclose(found.initial_state[1], (2, 3), rtol=0.03)


@pytest.mark.slow
def test_a_budget_covers_the_search_for_hidden_components():
    for hidden in (None, 1):
        found = rc.discover(SPRING, hidden=hidden, time_budget=1e-3)
        assert found.timed_out and len(found.hidden) == (hidden or 0)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"hidden": -1}, "hidden"),
        ({"hidden": 1.5}, "hidden"),
        ({"hidden": True}, "hidden"),
        ({"hidden": 1, "ansatz": rc.Terms("x", "x**2")}, "linear in each, such as z1"),
        ({"known": {"x": "z1"}}, "z1"),
    ],
)
def test_bad_options_name_their_cause(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        rc.discover(SPRING, **options)
