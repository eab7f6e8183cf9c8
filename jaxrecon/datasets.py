"""The two examples of Dierkes's paper."""

import numpy as _np

from ._data.series import Series as _Series

__all__ = ["hare_lynx", "pendulum"]

# fmt: off
_HARE = (30.0, 47.2, 70.2, 77.4, 36.3, 20.6, 18.1, 21.4, 22.0, 25.4, 27.1,
         40.3, 57.0, 76.6, 52.3, 19.5, 11.2, 7.6, 14.6, 16.2, 24.7)
_LYNX = (4.0, 6.1, 9.8, 35.2, 59.4, 41.7, 19.0, 13.0, 8.3, 9.1, 7.4,
         8.0, 12.3, 19.5, 45.7, 51.1, 29.7, 15.8, 9.7, 10.1, 8.6)
# fmt: on


def hare_lynx() -> _Series:
    """Pelts of snowshoe hare and Canada lynx from 1900 to 1920, in thousands.

    These are historical figures from the records of the Hudson's Bay Company.
    """
    return _Series(
        _np.arange(1900.0, 1921.0),
        _np.column_stack([_HARE, _LYNX]),
        names=("hare", "lynx"),
        units={"t": "year", "hare": "1000 pelts", "lynx": "1000 pelts"},
    )


def pendulum() -> _Series:
    """49 exact samples of x' = v, v' = -0.25 v - 4.905 sin x over [0, 10], from (1, 0)."""
    from scipy.integrate import solve_ivp  # float64, whatever JAX is set to

    def field(t: float, y: _np.ndarray) -> list[float]:
        return [y[1], -0.25 * y[1] - 9.81 / 2.0 * _np.sin(y[0])]

    ts = _np.linspace(0.0, 10.0, 49)
    solution = solve_ivp(field, (0, 10), [1.0, 0.0], "DOP853", ts, rtol=1e-12, atol=1e-12)
    return _Series(ts, solution.y.T, names=("x", "v"))
