"""Fits that are written for speed, and for one model of two equations alone."""

from collections.abc import Callable

import numpy as np


def optimistix_fit(last: str, start: np.ndarray) -> Callable:
    """With `last`, one of the benchmark's own texts, as the fifth term."""
    import diffrax
    import jax
    import jax.numpy as jnp
    import optimistix

    fifth = eval(f"lambda x, y: {last} + 0 * x", {"sin": jnp.sin})

    def slope(t, state, coefficients):
        x, y = state
        return coefficients @ jnp.array([y, y * y, x, x * y, fifth(x, y)])

    def misfit(coefficients, data):
        ts, ys = data
        settings = {"adjoint": diffrax.ForwardMode(), "max_steps": 500, "throw": False}
        settings |= {"saveat": diffrax.SaveAt(ts=ts)}
        settings |= {"stepsize_controller": diffrax.PIDController(rtol=1e-6, atol=1e-6)}
        problem = diffrax.ODETerm(slope), diffrax.Tsit5(), ts[0], ts[-1], None, ys[0], coefficients
        return diffrax.diffeqsolve(*problem, **settings).ys - ys

    @jax.jit
    def fit(ts, ys):
        method, guess = optimistix.LevenbergMarquardt(rtol=1e-3, atol=1e-3), start.reshape(2, 5)
        found = optimistix.least_squares(
            misfit, method, guess, (ts, ys), max_steps=100, throw=False
        )
        return jnp.sqrt(jnp.mean(found.state.f_info.residual**2))

    return fit


def quadratic_slopes(c, state, slopes):
    """Of the pelts' model. Each component has its value and then its ten derivatives."""
    x, y = state[0], state[11]
    for row in range(2):
        at, own = 11 * row, 5 * row
        by_x = c[own + 2] + c[own + 3] * y + 2 * c[own + 4] * x
        by_y = c[own] + 2 * c[own + 1] * y + c[own + 3] * x
        for k in range(1, 11):
            slopes[at + k] = by_x * state[k] + by_y * state[11 + k]
        value, terms = 0.0, (y, y * y, x, x * y, x * x)
        for k in range(5):
            value += c[own + k] * terms[k]
            slopes[at + 1 + own + k] += terms[k]
        slopes[at] = value


def nerve_slopes(c, state, slopes):
    """The same for FitzHugh and Nagumo's model, with its three parameters."""
    x, y, slow = state[0], state[4], 1 / c[2]
    drive, recovery = x - x * x * x / 3 + y, (c[0] - x - c[1] * y) * slow
    for k in range(1, 4):
        slopes[k] = c[2] * ((1 - x * x) * state[k] + state[4 + k])
        slopes[4 + k] = -(state[k] + c[1] * state[4 + k]) * slow
    slopes[0], slopes[4] = c[2] * drive, recovery
    slopes[3] += drive
    slopes[5] += slow
    slopes[6] -= y * slow
    slopes[7] -= recovery * slow


def numba_fits(
    model: Callable, start: np.ndarray, interval: float
) -> Callable[[np.ndarray], np.ndarray]:
    """With two fixed steps of Tsit5 from one sample to the next, and no error control."""
    import diffrax
    import numba

    weights, width = np.zeros((7, 6)), len(start) + 1
    for stage, row in enumerate(diffrax.Tsit5.tableau.a_lower, 1):
        weights[stage, :stage] = row * interval / 2
    model = numba.njit(model, fastmath=True, inline="always", error_model="numpy")

    @numba.njit(fastmath=True, error_model="numpy")
    def products(c, ys):
        """Of the residuals and their derivatives."""
        total, now, trial = np.zeros((width, width)), np.zeros(2 * width), np.zeros(2 * width)
        slopes = np.zeros((6, 2 * width))
        now[0], now[width] = ys[0]
        for half in range(2 * len(ys) - 2):
            for stage in range(7):
                for k in range(2 * width):
                    trial[k] = now[k]
                for earlier in range(stage):
                    for k in range(2 * width):
                        trial[k] += weights[stage, earlier] * slopes[earlier, k]
                if stage < 6:
                    model(c, trial, slopes[stage])
            now, trial = trial, now
            for row in range(2 * (half % 2)):
                for k in range(width):
                    trial[k] = now[width * row + k]
                trial[0] -= ys[half // 2 + 1, row]
                for i in range(width):
                    for k in range(width):
                        total[i, k] += trial[i] * trial[k]
        return total

    @numba.njit
    def fit(ys):
        c, damping, best = start.copy(), 1e-3, products(start, ys)
        for _ in range(100):
            damped = best[1:, 1:] * (1 + damping * np.eye(width - 1))
            moved = c - np.linalg.solve(damped, best[0, 1:])
            tried = products(moved, ys)
            if not tried[0, 0] < best[0, 0]:
                damping *= 10
                continue
            is_done = tried[0, 0] > (1 - 1e-6) * best[0, 0]
            c, damping, best = moved, damping / 10, tried
            if is_done:
                break
        return np.sqrt(best[0, 0] / ys.size)

    @numba.njit(parallel=True)
    def fits(tables):
        errors = np.zeros(len(tables))
        for k in numba.prange(len(tables)):
            errors[k] = fit(tables[k])
        return errors

    return fits
