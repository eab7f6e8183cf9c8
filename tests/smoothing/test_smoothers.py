import jax
import numpy as np
import pytest
import scipy.interpolate
from hypothesis import given
from hypothesis import strategies as st

import jaxrecon as rc
from jaxrecon._data.stacking import stack_runs
from jaxrecon._smoothing import chebyshev, interpolation
from jaxrecon._smoothing.samples import distinct
from jaxrecon._smoothing.spline import smooth


def test_chebyshev_transforms_on_a_known_series():
    x = chebyshev.nodes(6)
    series = chebyshev.coefficients(np.stack([4 * x**3 - 3 * x + 2, 2 * x**2]))
    np.testing.assert_allclose(
        chebyshev.truncate(series, 3), [[2, 0, 0, 1], [1, 0, 1, 0]], atol=1e-14
    )
    at = np.linspace(-1, 1, 5)
    slopes = chebyshev.evaluate(chebyshev.derivative(series), at)
    np.testing.assert_allclose(slopes, [12 * at**2 - 3, 4 * at], atol=1e-13)


@jax.jit(static_argnums=0)
def read(kind, ts, ys, at):
    return getattr(interpolation, kind)(distinct(ts, ys, 1 + 0 * ts, ~jax.numpy.isnan(ys)), at)


PEERS = {
    "nearest": lambda ts, ys: scipy.interpolate.interp1d(ts, ys, "nearest"),
    "linear": scipy.interpolate.interp1d,
    "cubic": scipy.interpolate.CubicSpline,
}


@pytest.mark.parametrize("kind, rows", [*((kind, 12) for kind in PEERS), ("linear", 50)])
@given(seed=st.integers(0, 1000), count=st.integers(2, 6))
def test_tables_with_gaps_replicates_and_no_order(kind, rows, seed, count):
    random = np.random.default_rng(seed)
    knots, means = np.cumsum(random.uniform(0.1, 1, count)), random.normal(size=count)
    ts, ys = random.uniform(0, 9, rows), np.full(rows, np.nan)
    places = random.permutation(rows)[: 2 * count]
    ts[places], ys[places] = np.tile(knots, 2), np.concatenate([means + 1, means - 1])
    at = random.uniform(knots[0], knots[-1], 7)
    np.testing.assert_allclose(read(kind, ts, ys, at), PEERS[kind](knots, means)(at), atol=1e-9)


def smoothed(ts, ys):
    values, slopes, noise = smooth(stack_runs([rc.Series(ts, ys)], ("y0",), ()), ts[:, None])
    return values.ravel(), slopes.ravel(), noise[0]


UNEVEN = np.sort(np.random.default_rng(0).uniform(0, 10, 60))


@pytest.mark.parametrize("noise, error", [(0, 2e-3), (0.01, 0.03), (0.1, 0.15)])
def test_the_default_finds_the_noise_and_the_slope(noise, error):
    ys = np.sin(UNEVEN) + noise * np.random.default_rng(1).normal(size=60)
    _, slopes, level = smoothed(UNEVEN, ys)
    assert np.std(slopes - np.cos(UNEVEN)) < error
    assert level == pytest.approx(noise, rel=0.25, abs=1e-4)


@given(st.floats(-6, 6), st.floats(-6, 6))
def test_the_default_does_not_depend_on_units(time, value):
    ys = np.sin(UNEVEN) + 0.05 * np.random.default_rng(2).normal(size=60)
    slopes = smoothed(10**time * UNEVEN, 10**value * (ys + 7))[1] * 10 ** (time - value)
    np.testing.assert_allclose(slopes, smoothed(UNEVEN, ys)[1], atol=1e-6)


def test_the_default_follows_seven_decades_of_time():
    ts = np.geomspace(1e-4, 1e3, 60)
    values, _, _ = smoothed(ts, np.sin(np.log(ts) / 2))
    np.testing.assert_allclose(values, np.sin(np.log(ts) / 2), atol=1e-3)


def test_the_default_follows_two_hundred_periods():
    random = np.random.default_rng(3)
    ts = np.sort(random.uniform(0, 400 * np.pi, 10_000))
    _, slopes, _ = smoothed(ts, np.sin(ts) + 0.1 * random.normal(size=10_000))
    assert np.std(slopes - np.cos(ts)) < 0.06


@pytest.mark.parametrize(
    "options", [{"order": 0}, {"order": 5, "degree": 6}, {"resample": "fancy"}]
)
def test_bad_chebyshev_settings(options):
    with pytest.raises(ValueError, match="order|degree|resample"):
        rc.Chebyshev(**options)
