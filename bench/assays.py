"""Experiments as a bench scientist records them: a few samples, with errors that persist."""

import numpy as np
from scipy.signal import lfilter

import jaxrecon as rc

from .laws import Case
from .recovery import support
from .systems import System

NAMES = "abcde"
PERSISTENCE = 0.4  # the correlation between neighbouring errors
MISSED = 0.2  # a law is right if it has no false term, and lacks at most this share of the true


def network(random: np.random.Generator) -> Case:
    """Return a parent and its products, each made from an earlier one by a first-order step."""
    names = NAMES[: random.integers(3, 6)]
    sides = {name: ["0"] for name in names}
    for k, name in enumerate(names[1:], 1):
        source, rate = names[random.integers(k) * random.integers(2)], random.lognormal(-0.5, 0.6)
        sides[source].append(f"-{rate}*{source}")
        sides[name].append(f"{rate}*{source}")
        if random.random() < 0.4:
            sides[name].append(f"-{random.lognormal(-0.7, 0.5)}*{name}")
    equations = {name: " + ".join(parts) for name, parts in sides.items()}
    system = System("network", equations, ((100, *[0] * (len(names) - 1)),), 5)
    ts = np.append(0, np.geomspace(0.12, system.duration, random.integers(7, 13)))
    return _assayed(system, ts, random.uniform(0.03, 0.1), random)


def community(random: np.random.Generator) -> Case:
    """Return species that grow logistically, alone and together, and may hold each other back."""
    names = NAMES[: random.integers(2, 4)]
    equations, capacities = {}, random.lognormal(5, 0.4, len(names))
    for name in names:
        weights = [
            1 if x == name else random.uniform(0.4, 1.2) * (random.random() < 0.75) for x in names
        ]
        crowding = " + ".join(f"{w / size}*{x}" for w, size, x in zip(weights, capacities, names))
        equations[name] = f"{random.lognormal(-0.2, 0.25)}*{name}*(1 - ({crowding}))"
    seeds = capacities * random.uniform(0.01, 0.04, len(names))
    system = System("community", equations, tuple(map(tuple, [*np.diag(seeds), seeds])), 20)
    return _assayed(
        system, np.linspace(0, 20, random.integers(12, 22)), random.uniform(0.05, 0.15), random
    )


def with_bystander(system: System, random: np.random.Generator) -> Case:
    """Return the system with a further column that is measured, but never changes."""
    starts = tuple((*start, random.uniform(1, 1.2)) for start in system.starts)
    longer = system._replace(equations=system.equations | {"c": "0"}, starts=starts)
    return _assayed(longer, np.linspace(0, system.duration, 25), 0.03, random)


def _assayed(system: System, ts: np.ndarray, noise: float, random: np.random.Generator) -> Case:
    clean = np.array([system.solve(start, ts) for start in system.starts])
    shocks = np.sqrt(1 - PERSISTENCE**2) * random.standard_normal(clean.shape)
    sizes = noise * np.sqrt(abs(clean) * abs(clean).max((0, 1)))
    ys = clean + sizes * lfilter([1], [1, -PERSISTENCE], shocks, 1)
    truth = support(system.symbolic())

    def is_right(found: rc.Discovery) -> bool:
        own = support(found.model.to_sympy())
        is_whole = len(found.model.names) == len(system.equations)
        return is_whole and own <= truth and len(truth - own) <= MISSED * len(truth)

    return system.name, [rc.Series(ts, x, names=list(system.equations)) for x in ys], is_right
