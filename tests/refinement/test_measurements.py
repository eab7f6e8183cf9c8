"""Observables, doses, kinds of parameter and of noise. The references are SciPy's."""

import dataclasses

import jax
import numpy as np
import optax
import pytest
from reference import solve
from scipy import optimize, stats

import jaxrecon as rc

equations = rc.Model.from_equations


def normal(seed, shape):
    return np.random.default_rng(seed).standard_normal(shape)


def likeliest(log_likelihood, start):
    options = {"xatol": 1e-5, "fatol": 1e-7, "maxfev": 3000, "adaptive": True}
    best = optimize.minimize(
        lambda p: -log_likelihood(*p), start, method="Nelder-Mead", options=options
    )
    assert best.success
    return best.x, -best.fun


def values_of(fit, *names):
    return np.concatenate([np.ravel(fit.model.parameters[name]) for name in names])


class TestTrial:
    """Three subjects with their own volumes and regimens, and a limit of quantification."""

    TS, LIMIT = np.array([0.5, 1, 2, 4, 8, 12, 13, 16, 24, 36.0]), 0.25
    REGIMENS = ([0, 12], [100, 100]), ([0], [200]), ([0, 12, 50], [50, 150, 999])
    WEIGHTS = 60, 70, 80

    def curve(self, ts, ka, ke, volume, regimen, weight):
        since = np.maximum(np.asarray(ts)[:, None] - regimen[0], 0)
        amount = (np.exp(-ke * since) - np.exp(-ka * since)) @ regimen[1]
        return ka / (ka - ke) * amount / (volume * weight)

    def curves(self, ka, ke, *volumes):
        subjects = zip(volumes, self.REGIMENS, self.WEIGHTS)
        return np.array([self.curve(self.TS, ka, ke, *subject) for subject in subjects])

    @pytest.fixture(scope="class")
    @classmethod
    def ys(cls):
        return cls().curves(1.5, 0.15, 0.3, 0.5, 0.4) * np.exp(0.1 * normal(0, (3, 10)))

    @pytest.fixture(scope="class")
    @classmethod
    def fit(cls, ys):
        parameters = {
            "ka": rc.Parameter(4.0, log=True),
            "ke": rc.Parameter(0.05, prior=(0.1, 0.03)),
            "V": rc.Parameter(2.0, log=True, per_run=True, prior=(0.5, 0.2)),
        }
        model = equations(
            {"gut": "-ka*gut", "body": "ka*gut - ke*body"},
            parameters=parameters,
            observables={"conc": "body/(V*weight)"},
            initial_state={"gut": 0, "body": 0},
        )
        options = lambda k: {
            "doses": {"gut": cls.REGIMENS[k]},
            "inputs": {"weight": cls.WEIGHTS[k]},
        }
        runs = [
            rc.Series(
                cls.TS,
                y.clip(cls.LIMIT),
                names="conc",
                censored=-1 * (y < cls.LIMIT),
                **options(k),
            )
            for k, y in enumerate(ys)
        ]
        return rc.refine(model, runs, noise="lognormal")

    def test_the_optimum(self, fit, ys):
        def log_likelihood(spread, *unknowns):
            law = stats.lognorm(spread, scale=self.curves(*unknowns))
            return np.where(ys < self.LIMIT, law.logcdf(self.LIMIT), law.logpdf(ys)).sum()

        def posterior(spread, ka, ke, *volumes):
            prior = ((ke - 0.1) / 0.03) ** 2 + np.sum((np.log(np.divide(volumes, 0.5)) / 0.2) ** 2)
            return log_likelihood(spread, ka, ke, *volumes) - prior / 2

        best, _ = likeliest(posterior, [0.1, 1.5, 0.15, 0.3, 0.5, 0.4])
        assert fit.ok and np.sum(ys < self.LIMIT) > 2 and fit.columns == ("conc",)
        np.testing.assert_allclose(values_of(fit, "ka", "ke", "V"), best[1:], rtol=1e-4)
        assert fit.log_likelihood == pytest.approx(log_likelihood(*best), abs=1e-3)
        assert fit.aic == pytest.approx(12 - 2 * float(fit.log_likelihood))
        np.testing.assert_allclose(fit.fitted[..., 0], self.curves(*best[1:]), rtol=1e-3)
        assert fit.trajectory.shape == (3, 10, 2) and not fit.outliers.any()

    def test_errors_are_in_the_units_of_the_user(self, fit):
        lower, upper = fit.intervals()
        for name in ("ka", "V"):
            value, error = fit.model.parameters[name], fit.stderr.parameters[name]
            np.testing.assert_allclose(lower.parameters[name] * upper.parameters[name], value**2)
            np.testing.assert_allclose(
                np.log(upper.parameters[name] / value) * value / error, 2.08, 0.02
            )
        assert fit.to_pandas().loc["V in run 2", "upper"] == pytest.approx(
            float(upper.parameters["V"][1])
        )

    def test_another_regimen(self, fit):
        ts, regimen = np.array([3, 6, 9, 30.0]), ([0, 6], [10, 30])
        ka, ke, *volumes = values_of(fit, "ka", "ke", "V")
        band = fit.predict(ts, run=2, doses={"gut": regimen}, with_noise=True)
        np.testing.assert_allclose(
            band.mean[:, 0], self.curve(ts, ka, ke, volumes[2], regimen, 80), 1e-6
        )
        np.testing.assert_allclose(band.lower * band.upper, band.mean**2)
        assert np.all(band.upper > band.mean * np.exp(2 * fit.noise[0]))

    def test_it_is_verified_reported_and_saved(self, fit, tmp_path):
        fit.model.save(tmp_path / "trial.json")
        checked = rc.verify(rc.Model.load(tmp_path / "trial.json"), fit.data)
        assert checked.ok
        np.testing.assert_allclose(checked.fitted, fit.fitted, rtol=1e-4)
        for words in (
            "censored",
            "conc    = body/(V*weight)",
            "V in run 3",
            "lognormal",
            "prior on V and ke",
        ):
            assert words in str(fit)
        assert "gut(0)" not in fit.to_pandas().index
        legend = {text.get_text() for text in fit.plot().legends[0].get_texts()}
        assert {"dose", "below this limit", "95 % of new measurements"} <= legend


class TestOutbreak:
    """Weekly counts of an integral, beside a column with normal noise and times of its own."""

    WEEKS, DAYS = (
        7.0 * np.array([1, 2, 3, 4, 4, 5, 6, 7, 9, 10, 11, 12, 13]),
        np.arange(0, 91, 10.0),
    )

    def curves(self, b, g, seed, weeks=WEEKS):
        field = lambda t, y: [-b * y[0] * y[1] / 1e4, (b * y[0] / 1e4 - g) * y[1]]
        ends = np.unique(np.append(0, weeks))
        cases = -np.diff(solve(field, [1e4 - seed, seed], ends)[:, 0])
        return cases[np.searchsorted(ends, weeks) - 1], solve(field, [1e4 - seed, seed], self.DAYS)[
            :, 1
        ]

    def fitted(self, counts, ill, noise):
        model = equations(
            {"S": "-b*S*I/10000", "I": "b*S*I/10000 - g*I"},
            parameters={"b": 2.0, "g": 0.05, "seed": 20.0},
            observables={"cases": "integral(b*S*I/10000)"},
            initial_state={"S": "10000 - seed", "I": "seed"},
        )
        data = rc.Series.from_components({"cases": (self.WEEKS, counts), "I": (self.DAYS, ill)})
        return rc.refine(model, data, noise={"cases": noise})

    def test_the_optimum_and_a_forecast_of_counts(self):
        (cases, ill), random = self.curves(0.35, 0.2, 5), np.random.default_rng(1)
        counts, ill = random.negative_binomial(10, 10 / (10 + cases)), ill + 30 * normal(2, 10)

        def log_likelihood(b, g, seed, size, spread):
            mean, level = self.curves(b, g, seed)
            own = stats.nbinom.logpmf(counts, size, size / (size + mean)).sum()
            return own + stats.norm.logpdf(ill, level, spread).sum()

        best, top = likeliest(log_likelihood, [0.35, 0.2, 5, 10, 30])
        fit = self.fitted(counts, ill, "negative_binomial")
        assert fit.ok and fit.log_likelihood == pytest.approx(top, abs=1e-3)
        np.testing.assert_allclose(values_of(fit, "b", "g", "seed"), best[:3], rtol=1e-3)
        assert fit.stderr.initial_state == pytest.approx(
            np.full(2, float(fit.stderr.parameters["seed"]))
        )
        band = np.array(fit.predict([98, 105], with_noise=True))[..., 0]
        later = self.curves(*best[:3], np.array([91, 98, 105.0]))[0][1:]
        np.testing.assert_allclose(band[0], later, rtol=1e-3)
        assert np.array_equal(band[1:], band[1:].round()) and np.all(band[1] < band[0])

    def test_counts_that_are_only_poisson_leave_no_dispersion(self):
        cases, ill = self.curves(0.35, 0.2, 5)
        fit = self.fitted(cases.round(), ill + 30 * normal(2, 10), "negative_binomial")
        assert fit.ok and fit.noise[0] < 1e-3


class TestDecay:
    TS = np.linspace(0, 10, 21)
    MODEL = equations({"x": "-k*x"}, parameters={"k": 0.05})

    def data(self, ys, **options):
        return rc.Series(self.TS, ys, names="x", **options)

    @pytest.mark.parametrize("place, factor", [(3, 0.1), (0, 10), (0, -1e6), (9, 1e12), (20, 100)])
    def test_no_outlier_captures_a_robust_fit(self, place, factor):
        ys = 10 * np.exp(-0.2 * self.TS) + 0.1 * normal(6, 21)
        ys[place] *= factor
        law = lambda k, x0, spread: stats.t.logpdf(ys, 4, x0 * np.exp(-k * self.TS), spread).sum()
        best, top = likeliest(law, [0.2, 10, 0.1])
        fit = rc.refine(self.MODEL, self.data(ys), noise="robust")
        assert fit.ok and fit.log_likelihood == pytest.approx(top, abs=1e-3)
        assert fit.model.parameters["k"] == pytest.approx(best[0], rel=1e-4)
        assert np.flatnonzero(fit.outliers).tolist() == [place]

    def test_a_normal_fit_names_its_outliers(self):
        ys = 10 * np.exp(-0.2 * self.TS) + 0.1 * normal(6, 21)
        assert "outlier" not in str(rc.refine(self.MODEL, self.data(ys)))
        ys[[8, 12]] += 4
        text = " ".join(str(rc.refine(self.MODEL, self.data(ys))).split())
        assert "2 outliers: x =" in text and "at t = 4 and" in text and 'noise="robust"' in text

    def test_warnings_about_counts(self):
        fit = lambda ys: rc.refine(self.MODEL, self.data(ys), noise="poisson")
        mean, random = 200 * np.exp(-0.6 * self.TS), np.random.default_rng(0)
        plain = fit(random.poisson(mean))
        assert plain.ok and not any(x in str(plain) for x in ("totals", "negative_binomial"))
        assert "negative_binomial" in str(fit(random.negative_binomial(3, 3 / (3 + mean))))
        assert "never fall" in str(fit(np.cumsum(random.poisson(mean[::-1]))))

    @pytest.mark.parametrize(
        "noise, value, side",
        [
            ("poisson", -1, 0),
            ("poisson", 2.5, 0),
            ("negative_binomial", 0, -1),
            ("lognormal", 0, 0),
        ],
    )
    def test_impossible_data_name_their_place(self, noise, value, side):
        ys, sides = np.where(self.TS == 2, value, 3.0), (self.TS == 2) * side
        with pytest.raises(
            ValueError, match=f"'x' has .*{value:g} in row 4 of run 2, at t = 2, but"
        ):
            rc.refine(
                self.MODEL, [self.data(self.TS * 2 + 1), self.data(ys, censored=sides)], noise=noise
            )

    @pytest.mark.slow
    def test_a_batch_and_its_gradient(self):
        ys = 10 * np.exp(-0.2 * self.TS + 0.1 * normal(7, (3, 21)))
        ys[1, 4] = 0
        fit = lambda ys: rc.refine(self.MODEL, self.data(ys), noise="lognormal")
        rate = lambda ys: (lambda x: (x.model.parameters["k"], x.status))(fit(ys))
        (rates, status), slopes = jax.jit(jax.vmap(jax.value_and_grad(rate, has_aux=True)))(ys)
        assert status.name.tolist() == ["ok", "impossible_data", "ok"] and "t = 2" in str(status[1])
        weights = -np.linalg.pinv(np.column_stack([self.TS, np.ones(21)]))[0]
        np.testing.assert_allclose(rates[::2], np.log(ys[::2]) @ weights, rtol=1e-5)
        np.testing.assert_allclose(slopes[::2], weights / ys[::2], atol=1e-6)

    @pytest.mark.parametrize(
        "options, message",
        [
            ({"noise": {"y": "robust"}}, "noise names 'y'"),
            ({"noise": "student"}, "noise must be one of"),
            ({"noise": "robust", "method": rc.GaussNewton()}, "GaussNewton is least squares"),
            ({"restarts": -1}, "restarts must be from 0"),
        ],
    )
    def test_refusals(self, options, message):
        with pytest.raises(ValueError, match=message):
            rc.refine(self.MODEL, self.data(self.TS), **options)

    def test_refusals_of_data(self):
        dosed, bounded = (
            self.data(self.TS, doses={"z": (1, 1)}),
            self.data(self.TS, censored=self.TS // 9),
        )
        cases = {
            "dose into 'z' .the first is in row 0": lambda: rc.refine(self.MODEL, dosed),
            "'c' .from row 1 on": lambda: rc.verify(
                self.MODEL, rc.Series([0, 1, 2], [np.nan, 1, 2], names="c")
            ),
            "takes no `sigma`": lambda: rc.refine(
                self.MODEL, self.data(self.TS, sigma=1), noise="poisson"
            ),
            "reconstruct cannot take doses": lambda: rc.reconstruct(dosed, rc.Polynomial(1)),
            "reconstruct cannot take censored": lambda: rc.reconstruct(bounded, rc.Polynomial(1)),
        }
        for message, call in cases.items():
            with pytest.raises(ValueError, match=message):
                call()


def test_a_value_that_the_model_cannot_give_is_not_ok():
    model = equations({"x": "-k*x"}, parameters={"k": 0.1}, initial_state={"x": 0})
    ts, doses = np.arange(8.0), {"x": (0, 10)}
    fit = rc.refine(
        model, rc.Series(ts, 10 * np.exp(-ts / 3), names="x", doses=doses), noise="lognormal"
    )
    assert fit.status.name == "impossible_fit" and "'x' next to nothing at t = 0" in str(fit.status)


class TestLogarithmsUnderConstraints:
    TS = np.linspace(0, 4, 15)
    MODEL = equations(
        {"A": "-(p + q)*A", "B": "p*A"},
        parameters={
            "p": rc.Parameter(5.0, log=True),
            "q": rc.Parameter(0.01, log=True, bounds=(0, 0.5)),
        },
        initial_state={"A": 1, "B": 0},
    )

    def data(self, p):
        ys = np.column_stack([np.exp(-self.TS), p * (1 - np.exp(-self.TS))])
        return rc.Series(self.TS, ys + 0.01 * normal(3, ys.shape), names=["A", "B"])

    @pytest.mark.parametrize("p", [0.7, 0.3])
    def test_the_optimum(self, p):
        data, shape = self.data(p), 1 - np.exp(-self.TS)
        fit = rc.refine(self.MODEL, data, constraints="p + q = 1", noise="equal")
        best = max(shape @ data.ys[:, 1] / (shape @ shape), 0.5)
        assert fit.status.name == ("poor_fit" if p < 0.5 else "ok")
        assert fit.at_bounds == ("q",) * (p < 0.5)
        np.testing.assert_allclose(values_of(fit, "p", "q"), [best, 1 - best], rtol=1e-5)
        assert fit.stderr.parameters["p"] == pytest.approx(
            float(fit.noise[1]) / np.linalg.norm(shape), 1e-3
        )
        assert fit.aic == pytest.approx(4 - 2 * float(fit.log_likelihood))

    @pytest.mark.parametrize(
        "options, message",
        [
            ({"constraints": "p + q = 1", "method": optax.adam(0.1)}, "log=True"),
            ({"fixed": {"p": 0.0}}, "must be positive"),
            ({"bounds": {"p": (None, -1)}}, "no positive value"),
            ({"fit_initial_state": ["A"]}, "The model gives the initial state of 'A'"),
        ],
    )
    def test_refusals(self, options, message):
        with pytest.raises(ValueError, match=message):
            rc.refine(self.MODEL, self.data(0.7), **options)

    def test_an_initial_state_overrides_that_of_the_model(self):
        start = dataclasses.replace(self.MODEL, parameters={"p": np.array(0.5), "q": np.array(0.2)})
        data = self.data(0.7)
        data = rc.Series(self.TS, data.ys * 3, names=data.names)
        fit = rc.refine(start, data, constraints="p + q = 1", noise="equal", initial_state={"A": 2})
        assert fit.ok and fit.initial_state == pytest.approx(np.array([3, 0]), abs=0.05)
        assert fit.stderr.initial_state[0] > 0 == fit.stderr.initial_state[1]


def test_poor_starts_with_only_a_ratio_measured():
    ts, truth = np.linspace(0, 20, 41), np.array([0.55, 0.028, 0.84, 0.026])
    field = lambda t, y: [y[0] * (0.55 - 0.028 * y[1]), y[1] * (0.026 * y[0] - 0.84)]
    data = rc.Series(ts, np.divide(*solve(field, [30, 4], ts).T), names="ratio")
    texts = {"x": "a*x - b*x*y", "y": "d*x*y - c*y"}
    for factors in ([8, 0.2, 0.3, 5], [0.1, 6, 7, 0.2], [0.2, 0.1, 0.2, 0.1]):
        parameters, initial = dict(zip("abcd", truth * factors)), {"x": 30, "y": 4}
        model = equations(
            texts, parameters=parameters, observables={"ratio": "x/y"}, initial_state=initial
        )
        fit = rc.refine(model, data)
        assert fit.ok and values_of(fit, *"abcd") == pytest.approx(truth, rel=1e-4)


def test_second_order_from_position_alone():
    ts = np.linspace(0, 12, 50)
    ys = np.exp(-0.2 * ts) * np.sin(2 * ts)
    model = equations({"x''": "-k*x - c*x'"}, parameters={"k": 0.5, "c": 2.0})
    fit = rc.refine(model, rc.Series(ts, ys, names="x"))
    assert fit.ok and values_of(fit, "k", "c") == pytest.approx([4.04, 0.4], rel=1e-5)
    assert fit.initial_state == pytest.approx(np.array([0, 2]), abs=1e-4)
    assert fit.fitted.shape == (50, 1) and rc.verify(fit.model, fit.data).ok


@pytest.mark.slow
def test_an_optimum_in_a_corner():
    """A value below the baseline pins the lag to the time of that sample."""
    ts = np.arange(0, 6, 0.5)
    curve = lambda lag, rate: rate * np.maximum(ts - lag, 0)
    ys = curve(1.9, 1) - 0.5 * (ts == 2)
    model = equations(
        {"x": "rate*step(t - lag)"}, parameters={"lag": 1.2, "rate": 2.0}, initial_state={"x": 0}
    )
    fit = rc.refine(model, rc.Series(ts, ys, names="x"))
    best = curve(2, 1) @ ys / (curve(2, 1) @ curve(2, 1))
    assert fit.ok and values_of(fit, "lag", "rate") == pytest.approx([2, best], abs=2e-3)
