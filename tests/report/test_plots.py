import dataclasses
import io

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import jaxrecon as rc

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(autouse=True)
def no_display():
    matplotlib.use("agg")
    yield
    pyplot.close("all")


def drawn(result, kind=None):
    figure = result.plot(kind)
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return figure.axes


def line(panel, label):
    return next(x for x in panel.lines if x.get_label().startswith(label)).get_xydata()


def at_years(curve):
    return np.interp(np.arange(1900, 1921), *curve.T)


def test_the_solution_is_drawn_with_the_data_and_its_bands(best):
    hare, lynx = drawn(best)
    assert pyplot.gcf() is hare.figure and lynx.get_xlabel() == "t (year)"
    np.testing.assert_array_equal(line(lynx, "data")[:, 1], best.data.ys[:, 1])
    np.testing.assert_allclose(at_years(line(lynx, "solution")), best.trajectory[:, 1], rtol=1e-4)
    inner, outer = (band.get_paths()[0].vertices[:, 1].max() for band in hare.collections)
    assert best.trajectory[:, 0].max() < inner < outer


def test_a_trajectory_that_one_simulation_cannot_follow_is_drawn_itself(best):
    hare, _ = drawn(dataclasses.replace(best, trajectory=best.data.ys))
    np.testing.assert_allclose(at_years(line(hare, "fitted trajectory")), best.data.ys[:, 0])


def test_residuals_and_phase(best):
    misfit = line(drawn(best, "residuals")[0], "residual")[:, 1]
    np.testing.assert_allclose(misfit, (best.data.ys - best.trajectory)[:, 0])
    (plane,) = drawn(best, "phase")
    np.testing.assert_array_equal(line(plane, "data"), best.data.ys)
    np.testing.assert_allclose(line(plane, "start"), [[30, 4]])


def test_the_plots_of_the_linear_stage(linear):
    hare, _ = drawn(linear)
    slopes = line(hare, "derivative")[:, 1]
    misfit = np.sqrt(np.mean((slopes - line(hare, "fit")[:, 1]) ** 2))
    assert misfit == pytest.approx(3.7658, rel=0.02)
    values, derivative, *_ = drawn(linear, "approximation")
    np.testing.assert_allclose(line(derivative, "its derivative")[:, 1], slopes)
    assert np.corrcoef(at_years(line(values, "approx")), linear.data.ys[:, 0])[0, 1] > 0.95


def test_candidates(found):
    fit, score = drawn(found, "candidates")
    points = [group.get_offsets().tolist() for group in score.collections]
    assert points == [[[4, 0]], [[5, 2.5]], [[10, 30]]]
    assert line(fit, "best fit")[-1] == pytest.approx([10, 3.07122], abs=1e-5)


@pytest.mark.parametrize("kind", ["solution", "residuals", "phase"])
def test_a_failed_fit_is_marked(failed, kind):
    assert "not ok: no model" in drawn(failed, kind)[0].figure.get_suptitle()


def test_runs_with_inputs_own_times_odd_names_and_a_hidden_component(check):
    model = rc.Model.from_equations({"$ in $": "u - `$ in $`", "_z": "1", "50 %": "_z"})
    ts = np.linspace(0, 2, 5)
    runs = [
        rc.Series.from_components(
            {"50 %": (ts[::2], ts[::2] ** 2 / 2), "$ in $": (ts, u * (1 - np.exp(-ts)))},
            inputs={"u": ([-5.0], [u], "hold")},
        )
        for u in (1.0, 3.0)
    ]
    starts = {
        "initial_state": np.zeros((2, 3)),
        "_start": np.zeros(2),
        "columns": model.names,
    }
    check = dataclasses.replace(
        check, model=model, data=runs, trajectory=np.zeros((2, 5, 3)), **starts
    )
    panels = drawn(check)
    assert [panel.get_ylabel() for panel in panels] == [r"\$ in \$", "_z", "50 %", "u"]
    np.testing.assert_allclose(line(panels[2], "run 2"), [[0, 0], [1, 0.5], [2, 2]])
    np.testing.assert_allclose(line(panels[1], "solution")[-1], [2, 2])
    assert panels[3].lines[1].get_xydata().tolist() == [[0, 3], [2, 3]]
    assert len(drawn(check, "residuals")) == 2 and len(drawn(check, "phase")) == 3


def test_an_unknown_kind_is_refused_and_leaves_no_figure(check):
    with pytest.raises(ValueError, match="'solution', 'residuals', 'phase'"):
        check.plot("candidates")
    assert not pyplot.get_fignums()


def test_a_notebook_shows_a_figure_once(best, monkeypatch):
    figure = best.plot("residuals")
    monkeypatch.setattr(matplotlib, "get_backend", lambda: "module://matplotlib_inline")
    figure._repr_html_()
    assert not pyplot.get_fignums()


def decay(noise, change):
    ts = np.linspace(0, 10, 30)
    ys = 100 * np.exp(-0.5 * ts + np.random.default_rng(0).normal(0, 0.002, 30))
    model = rc.Model.from_equations({"x": "-k*x"}, parameters={"k": 1.0})
    return rc.refine(
        model, rc.Series(ts, ys * np.where(ts == ts[3], change, 1), names="x"), noise=noise
    )


@pytest.mark.slow
@pytest.mark.parametrize("change", [100, -100])
def test_a_far_outlier_is_marked_at_the_edge(change):
    (panel,) = drawn(decay("robust", change))
    low, high = panel.get_ylim()
    assert -20 < low < 0.6 and 100 < high < 120
    assert line(panel, "outlier, off")[:, 1].tolist() == [high if change > 0 else low]


@pytest.mark.slow
def test_a_sample_just_after_a_dose_is_not_left_as_a_mere_outlier():
    ts = np.arange(20.0)
    ys = 10 * np.exp(-0.3 * ts) + np.random.default_rng(0).normal(0, 0.05, 20)
    model = rc.Model.from_equations({"x": "-k*x"}, parameters={"k": 1.0}, initial_state={"x": 0})
    fit = rc.refine(model, rc.Series(ts, ys, names="x", doses={"x": ([0], [10])}))
    assert "counts as taken just before it" in " ".join(str(fit).split())


@pytest.mark.slow
def test_log_normal_values_over_decades_get_a_logarithmic_axis():
    (panel,) = drawn(decay("lognormal", 1))
    assert panel.get_yscale() == "log" and 0.1 < panel.get_ylim()[0] < 0.6
