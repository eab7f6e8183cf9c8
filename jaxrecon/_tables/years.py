"""The century of a year that is written with two digits."""

import numpy as np

# Years that lie further apart say nothing about each other's century.
_NEAR = 25


def in_centuries(years: list[int]) -> list[int]:
    """The years in full, such that they run on. Those from 100 up are in full already."""
    short = np.array([year for year in years if year < 100], int)
    if not len(short):
        return years
    if full := {year for year in years if year >= 100}:
        beside = {year: _beside(year, full) for year in set(years) - full}
        return [beside.get(year, year) for year in years]
    steady = _in_row_order(short)
    found = _closest_together(short) if steady is None else steady
    latest = int(found.max())
    return (found - latest + _by_convention(latest % 100)).tolist()


def passes_a_century(years: list[int]) -> bool:
    """Whether numbers such as 98, 99, 0, 1 can only be years. Counting from 0 twice is not that."""
    steady = _in_row_order(np.array(years))
    return steady is not None and steady.tolist() != years and bool(np.ptp(steady) < 100)


def _by_convention(year: int) -> int:
    return year + (1900 if year >= 69 else 2000)


def _beside(year: int, full: set[int]) -> int:
    step, other = min((((year - y + 50) % 100 - 50, y) for y in full), key=lambda p: abs(p[0]))
    return other + step if abs(step) <= _NEAR else _by_convention(year)


def _in_row_order(years: np.ndarray) -> np.ndarray | None:
    """The years, if small steps all in one direction lead through them, however far."""
    steps = (np.diff(years) + 50) % 100 - 50
    steady = ((steps >= 0).all() or (steps <= 0).all()) and (abs(steps) <= _NEAR).all()
    return years[0] + np.append(0, np.cumsum(steps)) if steady else None


def _closest_together(years: np.ndarray) -> np.ndarray:
    """Start the hundred years after the widest gap, if it is clearly wider than that at 69."""
    usual = np.array([_by_convention(year) for year in years.tolist()])
    distinct = np.unique(usual)
    gaps = np.diff(distinct, append=distinct[0] + 100)
    if gaps.max() < 2 * gaps[-1]:
        return usual
    return np.where(usual > distinct[gaps.argmax()], usual - 100, usual)
