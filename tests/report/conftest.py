import dataclasses

import jax
import numpy as np
import pytest

import jaxrecon as rc
from jaxrecon._discovery.contenders import Contender
from jaxrecon._discovery.result import Ranking


@pytest.fixture(scope="session")
def linear():
    ansatz = rc.Polynomial(2, constant=False)
    return rc.reconstruct(rc.datasets.hare_lynx(), ansatz, smoother=rc.Chebyshev())


@pytest.fixture(scope="session")
def check(linear):
    return rc.verify(linear.model, linear.data)


@pytest.fixture(scope="session")
def refined():
    """The paper's refinement from any model. All calls share one compilation."""
    options = {"noise": "equal", "fit_initial_state": False}
    return lambda model: rc.refine(model, rc.datasets.hare_lynx(), **options)


@pytest.fixture(scope="session")
def best(linear, refined):
    return refined(linear.model)


@pytest.fixture(scope="session")
def failed(linear, refined):
    return refined(jax.tree.map(lambda x: x * np.nan, linear.model))


@pytest.fixture(scope="session")
def found(best):
    """Lotka-Volterra with a rival and a loser, put together without a search."""

    def candidate(kept, score):
        model = dataclasses.replace(best.model, coefficients=best.model.coefficients * kept)
        support = np.array([[0, 0, 40.0, 8.0, 0], [3.0, 0, 0, 50.0, 0]])
        options, probability = (
            {"noise": "equal", "fit_initial_state": False},
            support / (1 + support),
        )
        return Contender(
            model, options | {"process_noise": False}, score, float(best.rms), probability, support
        )

    ranked = (
        candidate(np.array([[0, 0, 1, 1, 0], [1, 0, 0, 1, 0]]), 100.0),
        candidate(np.array([[0, 0, 1, 1, 1], [1, 0, 0, 1, 0]]), 102.5),
        candidate(np.ones((2, 5)), 130.0),
    )
    ranking = Ranking(ranked, best.data, (), False)
    return dataclasses.replace(ranking[0], _ranking=ranking)
