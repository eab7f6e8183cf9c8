import json
import shlex

import jax
import jax.numpy as jnp
import networks
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from networks import BINDING, DESIGN, TRUTH, VALUES
from scipy import optimize, stats

import jaxrecon as rc
from jaxrecon._cli import cache
from jaxrecon._cli.entry import main
from jaxrecon._model.model import structure_of
from jaxrecon._optimise.restarts import _starts
from jaxrecon._petab.assembly import assemble
from jaxrecon._petab.files import read_tables
from jaxrecon._problem.densities import Density, Shape, densities_of
from jaxrecon._problem.initial_state import read_initial_state
from jaxrecon._problem.posing import pose
from jaxrecon._system.expression import evaluator


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return networks.petab(tmp_path_factory.mktemp("binding"), **BINDING)


@pytest.fixture(scope="module")
def problem(path):
    return rc.read_petab(path)


@pytest.fixture(scope="module")
def fit(problem):
    return problem.refine()


def estimates(fit):
    return {name: float(fit.model.parameters[name]) for name in TRUTH}


def posterior(p):
    return networks.log_likelihood(p) + networks.log_prior(p)


def changed(tmp_path, table, old, new):
    assert old in BINDING[table]
    return networks.petab(tmp_path, **BINDING | {table: BINDING[table].replace(old, new, 1)})


def test_the_parameters_are_the_estimated_ones_in_natural_units(problem):
    assert list(problem.parameters.items()) == list(TRUTH.items())
    assert (
        repr(problem) == "PetabProblem(2 states, 8 estimated parameters, 39 measurements in 6 runs)"
    )


@given(st.lists(st.floats(-3, 3), min_size=len(TRUTH), max_size=len(TRUTH)))
def test_the_likelihood_is_that_of_the_closed_form(problem, shifts):
    p = {name: value * np.exp(shift) for (name, value), shift in zip(TRUTH.items(), shifts)}
    expected = networks.log_likelihood(p)
    if np.isfinite(expected):  # SciPy's Laplace density underflows
        assert float(problem.log_likelihood(p)) == pytest.approx(expected, rel=1e-6, abs=1e-5)


def test_the_gradient_passes_through_steady_states_under_jit_and_vmap(problem):
    points = {name: value * np.array([1.0, 1.3]) for name, value in TRUTH.items()}
    slopes = jax.jit(jax.vmap(jax.grad(problem.log_likelihood)))(points)
    for index in range(2):
        p = {name: values[index] for name, values in points.items()}
        for name in TRUTH:
            up, down = (networks.log_likelihood(p | {name: p[name] + x}) for x in (1e-7, -1e-7))
            assert slopes[name][index] == pytest.approx((up - down) / 2e-7, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("values", [{"off": -5.0}, {"sd": -1.0}, {"total": -1.0}])
def test_an_impossible_point_has_no_likelihood(problem, values):
    with pytest.warns(RuntimeWarning, match="cannot be integrated"):
        assert problem.log_likelihood(values) == -np.inf


def test_the_fit_is_the_mode_of_the_posterior(fit):
    found = estimates(fit)
    assert fit.ok and fit.steps < 100
    assert float(fit.log_likelihood) == pytest.approx(networks.log_likelihood(found), abs=1e-4)
    cost = lambda x: -posterior(dict(zip(TRUTH, np.exp(x))))
    start = np.log([*found.values()])
    simplex = np.vstack([start, start + 0.003 * np.eye(len(start))])
    options = {"initial_simplex": simplex, "maxfev": 300}
    assert (
        cost(start) - optimize.minimize(cost, start, method="Nelder-Mead", options=options).fun
        < 3e-3
    )


def test_the_errors_are_those_of_fishers_information(fit):
    found = estimates(fit)

    def moments(p):
        """The centre and the log of the spread of each value, on the scale of its noise."""
        return np.array(
            [
                (np.log(x.kwds["scale"]), np.log(x.args[0]))
                if x.kwds
                else (x.args[0], np.log(x.args[1]))
                for x in networks.distributions(p)
            ]
        )

    at = lambda name, factor: moments(found | {name: found[name] * factor})
    slopes = np.stack([(at(x, 1 + 1e-6) - at(x, 1 - 1e-6)) / (2e-6 * found[x]) for x in TRUTH], -1)
    rows = np.vstack([slopes[:, 0] / np.exp(moments(found)[:, 1:]), 2**0.5 * slopes[:, 1]])
    priors = {"off": 0.05 * np.log(10) * found["off"], "gain": 0.3 * found["gain"], "base": 0.2}
    information = rows.T @ rows + np.diag([priors.get(name, np.inf) ** -2 for name in TRUTH])
    ratios = [fit.stderr.parameters[x] for x in TRUTH] / np.diag(np.linalg.inv(information)) ** 0.5
    # They are widened alike, for the degrees of freedom.
    assert ratios.min() >= 1 and ratios.max() < 1.25 and np.ptp(ratios) < 0.06
    assert fit.noise[fit.columns.index("signal #1")] == pytest.approx(found["sd"])


def test_a_forecast_begins_at_the_steady_state_and_knows_its_error(fit):
    found, ts = estimates(fit), np.array([0, 0.7, 4])
    exact = lambda p: np.array([networks.states(p, "low", "high", t)[1] for t in ts])
    forecast = fit.predict(ts, run=1, columns="B")
    np.testing.assert_allclose(forecast.mean[:, 0], exact(found), 1e-5)
    moved = lambda name, change: exact(found | {name: found[name] + change})
    slopes = np.stack([(moved(x, 1e-6) - moved(x, -1e-6)) / 2e-6 for x in fit.unknowns], 1)
    errors = np.diag(slopes @ np.asarray(fit.covariance) @ slopes.T) ** 0.5
    factors = (forecast.upper - forecast.mean)[:, 0] / errors
    assert 1.95 < factors[0] < 2.1
    np.testing.assert_allclose(factors, factors[0], 1e-3)


@pytest.mark.slow
def test_a_profile_ends_where_a_held_fit_has_lost_the_threshold(problem, fit):
    profile = fit.profile("on")
    held = problem.refine(estimates(fit), fixed={"on": profile.upper})
    assert held.ok and held.model.parameters["on"] == profile.upper
    loss = 2 * (posterior(estimates(fit)) - posterior(estimates(held)))
    assert loss == pytest.approx(stats.chi2(1).ppf(0.95), abs=0.03)


@pytest.mark.parametrize("rate", [1e-4, 1e4, 1e9])
def test_a_start_on_a_plateau_or_beyond_the_bounds_finds_the_optimum(problem, fit, rate):
    again = problem.refine({"on": rate, "off": rate, "sd": 1e-4, "gain": 1e3})
    assert again.ok
    assert posterior(estimates(again)) == pytest.approx(posterior(estimates(fit)), abs=3e-3)


def test_the_parameter_table_is_the_problem_at_its_optimum(problem, fit, tmp_path):
    path = networks.petab(tmp_path, **BINDING)
    problem.parameter_table(fit).to_csv(tmp_path / "parameters.tsv", sep="\t")
    assert rc.read_petab(path).parameters == estimates(fit)
    assert problem.parameters == TRUTH
    with pytest.raises(ValueError, match="this problem's refine"):
        problem.parameter_table(fit.model)


def test_the_parameter_table_has_what_the_fit_held_and_bounded(problem):
    table = problem.parameter_table(problem.refine(fixed={"on": 0.75}, bounds={"total": (2.5, 20)}))
    assert list(table.index[table.estimate == 0]) == ["on", "floor"]
    assert list(table.loc["total", ["lowerBound", "nominalValue", "upperBound"]]) == [2.5, 2.5, 20]
    assert table.loc["other_gain", "upperBound"] == 1e3


def test_linear_parameters_of_any_size_and_name_are_fitted_or_said_to_be_idle(tmp_path):
    ts = np.arange(1.0, 7)
    rows = "\n".join(f"y one {t} {3e5 * np.exp(-0.004 * t) + 200}" for t in ts * 100)
    path = networks.petab(
        tmp_path,
        {"species": {"x": 3e5}, "parameters": {"t": 1.0, "idle": 1.0}, "rates": {"x": "-t*x"}},
        conditions="conditionId\none",
        observables="observableId observableFormula noiseFormula\ny x+offset 10",
        parameters="parameterId parameterScale lowerBound upperBound nominalValue estimate\n"
        "t lin 0 1e5 0.003 1\noffset lin -inf inf 1e-12 1\nidle lin 0 1 0.5 1",
        measurements=f"observableId simulationConditionId time measurement\n{rows}",
    )
    problem = rc.read_petab(path)
    with pytest.warns(UserWarning, match="No measurement depends on idle"):
        fit = problem.refine()
        again = problem.refine(fit.model.parameters, bounds={"t": (0, 1e5)})
    assert fit.ok and again.ok and again.steps < 5
    expected = {"t": 0.004, "offset": 200, "idle": 0.5}
    assert dict(problem.parameter_table(fit).nominalValue) == pytest.approx(expected, rel=1e-4)


def test_the_figure_has_each_value_in_the_panel_of_its_observable_and_condition(fit):
    figure, shown = fit.plot(), {}
    for panel in figure.axes:
        ys = [y for line in panel.lines if line.get_marker() == "o" for y in line.get_ydata()]
        shown[panel.get_ylabel(), panel.get_title()] = sorted(ys)
    curve = next(line for line in figure.axes[1].lines if line.get_label() == "model")
    pyplot.close(figure)
    expected = {}
    for (name, before, condition, t, *_), value in zip(DESIGN, VALUES):
        title = "" if np.isinf(t) else condition + f" after {before}" * (before != ".")
        expected.setdefault((name, title), []).append(value)
    assert shown == {key: sorted(values) for key, values in expected.items()}
    p, (ts, ys) = estimates(fit), curve.get_data()
    np.testing.assert_allclose(
        ys, p["other_gain"] * networks.states(p, "low", "high", ts)[1] + 0.5, 1e-5
    )


def test_the_report_names_the_noise_and_the_priors(fit):
    text = " ".join(str(fit).split())
    assert "laplace, 0.1" in text and "the prior on base, gain and off" in text
    assert "in run" not in text.split("std. error")[1].split("R²")[0]


@pytest.mark.parametrize(
    ("table", "old", "new", "message"),
    [
        ("conditions", "drive A", "drift A", "column 'drift'"),
        ("conditions", "low 0.5", "low nothing", "'nothing' is neither"),
        ("conditions", "low 0.5", "low inf", "'low' has an infinite"),
        ("conditions", "refill", "other", "condition 'refill'"),
        ("conditions", "refill", "low", "conditions.tsv.*unique"),
        ("observables", "B/A", "B/C", "'ratio', in row 31.*'C' is neither"),
        ("observables", "B/A", "__import__('os').getpid()", "observables.tsv"),
        ("observables", "B/A 0.1", "B/A -1", "'ratio'.*must be positive"),
        ("observables", "laplace", "cauchy", "observables.tsv.*cauchy"),
        ("measurements", "bound . high 0.25", "bound . high -1", "Row 24"),
        ("measurements", "bound . high", "other . high", "measurements.tsv.*other"),
        ("measurements", "gain;base", "gain", "measurements.tsv"),
        ("measurements", "gain;base", "gain;bias", "'bias' is neither"),
        ("parameters", "floor lin 0 1 0.01", "floor lin 0 1 .", "'floor'.*nominalValue"),
        ("parameters", "on log10 1e-4 1e4", "on log10 1 0.1", "parameters.tsv"),
        ("parameters", "0.1;0.2", "0.1;0", "'base'.*positive"),
        ("parameters", "0.01;100", "2000;3000", "'other_gain'.*no value"),
        ("parameters", "total lin", "A lin", "estimates 'A'"),
        ("parameters", "on log10", "On log10", "parameters.*'On'"),
        ("parameters", "on log10", "drive log10", "parameters.*'drive'"),
        ("parameters", "on log10 1e-4 1e4 0.8 1", "cell lin 1 9 2 0", "parameters.*'cell'"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(tmp_path, table, old, new, message):
    with pytest.raises(ValueError, match=f"(?s){message}"):
        rc.read_petab(changed(tmp_path, table, old, new))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version: 1", "version: 2.0.0", "version 2.0.0"),
        ("format_version: 1", "", "no format_version"),
        ("problems:", "extensions: {sciml: 1}\nproblems:", "'extensions'"),
        ("  condition_files", "  mapping_files: [x.tsv]\n  condition_files", "'mapping_files'"),
        ("[model.xml]", "[model.xml, model.xml]", "several models"),
        ("[model.xml]", "['file:///model.xml']", "Only files are read"),
        ("[model.xml]", "[other.xml]", "other.xml, which does not exist"),
        ("[model.xml]", "[model.xml", "not valid YAML"),
        ("parameters.tsv", "!!python/name:os.getpid", "not valid YAML"),
        ("problems:", "problems:\n- {}", "one problem"),
    ],
)
def test_a_bad_index_is_refused_with_its_cause(tmp_path, old, new, message):
    path = networks.petab(tmp_path, **BINDING)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        rc.read_petab(path)


def test_bad_arguments_are_refused(problem):
    for values, message in [
        ({"floor": 1.0}, "'floor' is not estimated"),
        ({"of": 1.0}, "'of' is not in the table"),
        ({"on": np.nan}, "'on' must be one finite number"),
    ]:
        with pytest.raises(ValueError, match=message):
            problem.refine(values)
    with pytest.raises(TypeError, match="LevenbergMarquardt"):
        problem.refine(method=rc.GaussNewton())
    with jax.enable_x64(False), pytest.raises(ValueError, match="float64"):
        problem.log_likelihood()


def test_conditions_may_name_parameters_and_formulas_may_be_piecewise(tmp_path):
    path = networks.petab(
        tmp_path,
        {"species": {"x": 5.0}, "parameters": {"k": 2.0, "unused": 1.0}, "rates": {"x": "-k*x"}},
        conditions="conditionId k x shift\none slow first 0\ntwo . 2 1\nthree 3 . first",
        observables="observableId observableFormula noiseFormula observableTransformation "
        "noiseDistribution\ny piecewise(x,time<1&&x>0,2*x)/2^2+shift log2(4) log laplace",
        parameters="parameterId parameterScale lowerBound upperBound nominalValue estimate\n"
        "slow log10 0.01 100 . 1\nfirst lin 0 9 4 1\nunused lin 0 1 0.5 1",
        measurements="observableId simulationConditionId time measurement\n"
        "y one 0.5 1\ny two 1 2\ny three 0 3\ny two inf 4",
    )
    problem = rc.read_petab(path)
    assert problem.parameters == {"slow": 1.0, "first": 4.0, "unused": 0.5}
    medians = [np.exp(-0.5), np.exp(-2) + 1, 5 / 4 + 4, 1]
    expected = stats.loglaplace(1 / 2, scale=medians).logpdf([1, 2, 3, 4]).sum()
    assert float(problem.log_likelihood()) == pytest.approx(expected)


def test_derivatives_ignore_where_an_observable_is_undefined_and_not_measured(tmp_path):
    path = networks.petab(
        tmp_path,
        {"species": {"x": 0.0}, "parameters": {"k": 1.0}, "rates": {"x": "k"}},
        conditions="conditionId\none",
        observables="observableId observableFormula noiseFormula\ny ln(x) 1\nz k/x 1/x",
        parameters="parameterId parameterScale lowerBound upperBound nominalValue estimate\n"
        "k lin 0 9 2 1",
        measurements="observableId simulationConditionId time measurement\ny one 1 0\nz one 1 1",
    )
    problem = rc.read_petab(path)
    along = lambda k: problem.log_likelihood({"k": k})  # log k − (log k)²/2 and a constant
    assert jax.grad(along)(2.0) == pytest.approx((1 - np.log(2)) / 2)
    assert jax.hessian(along)(2.0) == pytest.approx((np.log(2) - 2) / 4)


def decay(folder, observable="y", formula="gain*x", **model):
    return networks.petab(
        folder,
        {"species": {"x": 1.0}, "parameters": {"k": 1.0}, "rates": {"x": "-k*x"}} | model,
        conditions="conditionId\none",
        observables=f"observableId observableFormula noiseFormula\n{observable} {formula} 1",
        parameters="parameterId parameterScale lowerBound upperBound nominalValue estimate\n"
        "k lin 0.001 10 2 1\ngain log10 0.001 10 2 1",
        measurements=f"observableId simulationConditionId time measurement\n{observable} one 1 0",
    )


def test_an_observable_may_be_a_long_sum(tmp_path):
    formula = "gain" + "+2e-3*x-1e-3*-x^2-(x-x/2)" * 400
    model = assemble(read_tables(decay(tmp_path, formula=formula))).model
    ((_, found),) = structure_of(model).observables
    assert evaluator({"gain": 5.0, "x": 3.0}, {})(found) == pytest.approx(5 + 400 * (0.015 - 1.5))
    with pytest.raises(ValueError, match="observables.tsv.*too deeply nested"):
        rc.read_petab(decay(tmp_path, formula="sin(" * 3000 + "gain" + ")" * 3000))


def test_an_observable_may_not_take_an_id_of_the_model(tmp_path):
    with pytest.raises(ValueError, match="'cell' is also an id in the model"):
        rc.read_petab(decay(tmp_path, "cell"))


def test_a_model_that_breaks_the_rules_of_sbml_is_refused(tmp_path):
    with pytest.raises(ValueError, match="model.xml is not valid SBML"):
        rc.read_petab(decay(tmp_path, amend=lambda x: x.getSpecies(0).setConstant(True)))


def test_starts_are_even_on_the_scale_of_each_parameter(tmp_path):
    model, runs, task, *_ = assemble(read_tables(decay(tmp_path)))
    initial = read_initial_state(structure_of(model), 1, fit=False)
    posed = pose(model, runs, initial, task).problem
    gains, rates = jax.vmap(posed.layout.values)(_starts(posed, restarts=100).shared[1:]).T
    assert stats.kstest(rates, stats.uniform(0.001, 9.999).cdf).statistic < 0.011
    assert stats.kstest(gains, stats.loguniform(0.001, 10).cdf).statistic < 0.011


def test_starts_follow_their_densities():
    each = [
        Density(shape, 1.0, 0.5, of_logarithm) for shape in Shape for of_logarithm in (False, True)
    ]
    found = densities_of(each).quantiles(np.full(len(each), 0.2))
    known = stats.norm(1, 0.5), stats.laplace(1, 0.5), stats.uniform(0.5, 1)
    expected = [
        f(x) for x in (np.nan, *(own.ppf(0.2) for own in known), np.nan) for f in (float, np.exp)
    ]
    np.testing.assert_allclose(found, expected)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cache, "enable", lambda: None)
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


def test_the_command_keeps_its_result_and_replaces_nothing(run, path, fit, tmp_path):
    (tmp_path / "problem-fit.tsv").write_text("earlier")
    code, out, err = run(f"fit {path} --restarts 3")
    assert code == 0 and "2 is high after low" in out and "Of 4 starts, 4 reached" in out
    assert "problem-fit-2.tsv" in err and (tmp_path / "problem-fit.tsv").read_text() == "earlier"
    assert (tmp_path / "problem-fit.png").read_bytes().startswith(b"\x89PNG")
    table = pd.read_csv(tmp_path / "problem-fit-2.tsv", sep="\t", index_col=0)
    assert dict(table.nominalValue) == pytest.approx(estimates(fit) | {"floor": 0.01}, rel=1e-3)


def test_the_command_takes_starts_and_gives_json(run, path, tmp_path):
    code, out, _ = run(
        f"fit {path} --parameters off=1 --fixed on=0.75 --json --save a.tsv --plot a.svg"
    )
    report = json.loads(out)
    assert code == 0 and report["parameters"]["on"] == 0.75
    assert report["log_likelihood"] == pytest.approx(
        networks.log_likelihood(report["parameters"]), abs=1e-4
    )
    assert [x["label"] for x in report["runs"]][-1] == "refill after high, at steady state"
    assert {x.name for x in tmp_path.iterdir()} == {"a.tsv", "a.svg"}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit {} --noise robust", "--noise does not apply"),
        ("fit {} --equations x=-x", "--equations does not apply"),
        ("fit {} --method gauss-newton", "levenberg-marquardt"),
        ("fit {} --save model.json", "parameter table"),
        ("fit {0} --save {0.parent}/parameters.tsv", "it is an input"),
        ("fit {} other.csv", "by itself"),
        ("discover {}", "by itself"),
    ],
)
def test_the_command_refuses_what_does_not_apply(run, path, tmp_path, line, message):
    code, out, err = run(line.format(path))
    assert (code, out) == (2, "") and message in err
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_fit_can_be_differentiated_by_a_fixed_value(tmp_path):
    """The best gain is Σ y e / Σ e² with e = exp(−k t), whatever noise is fitted with it."""
    ts, ys = np.array([0.5, 1, 2, 3]), np.array([1.3, 0.7, 0.3, 0.05])
    path = networks.petab(
        tmp_path,
        {"species": {"x": 1.0}, "parameters": {"k": 1.0}, "rates": {"x": "-k*x"}},
        conditions="conditionId\none",
        observables="observableId observableFormula noiseFormula\ny gain*x sd",
        parameters="parameterId parameterScale lowerBound upperBound nominalValue estimate\n"
        + "\n".join(f"{name} log10 0.001 10 1 1" for name in ("k", "gain", "sd")),
        measurements="observableId simulationConditionId time measurement\n"
        + "\n".join(f"y one {t} {y}" for t, y in zip(ts, ys)),
    )
    problem = rc.read_petab(path)
    found = lambda k: problem.refine(fixed={"k": k}).model.parameters["gain"]
    exact = lambda k: jnp.sum(ys * jnp.exp(-k * ts)) / jnp.sum(jnp.exp(-2 * k * ts))
    np.testing.assert_allclose(*(jax.value_and_grad(x)(0.9) for x in (found, exact)), rtol=1e-4)
