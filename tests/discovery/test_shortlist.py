"""Large systems: their terms as a table, and the shortlist that the search begins with."""

import jax
import numpy as np
from reference import solve, terms

import jaxrecon as rc
from jaxrecon._discovery.offer import Question
from jaxrecon._discovery.terms.shortlist import shortlisted
from jaxrecon._integrate.solvers import checked_solver
from jaxrecon._model.model import structure_of
from jaxrecon._problem.noise_models import read_noise

SIZE = 14


def lorenz96(t, y):
    """With one weak term that its neighbours lack."""
    weak = 0.1 * y[5] * y[9] * (np.arange(SIZE) == 0)
    return (np.roll(y, -1) - np.roll(y, 2)) * np.roll(y, 1) - y + 8 + weak


def measured(noise):
    random, ts = np.random.default_rng(0), np.linspace(2, 12, 400)
    ys = solve(lorenz96, 8 + random.normal(size=SIZE), ts, start=0, rtol=1e-8)
    return rc.Series(ts, ys + noise * ys.std(0) * random.normal(size=ys.shape))


def test_the_shortlist_has_every_true_term():
    data = measured(0.05)
    knowledge = dict.fromkeys(["known", "parameters", "fixed", "bounds"])
    knowledge |= {"constraints": (), "conserved": ()}
    noise = read_noise("component", data.names, [data])
    fitter = (
        Question([data], rc.Polynomial(2), knowledge, noise, checked_solver(None)).offer(0).fitter()
    )
    listed, structure = shortlisted(fitter).library, structure_of(fitter.template)
    true = ["y0[y5*y9]"]
    for k in range(SIZE):
        before, after, second = (f"y{(k + shift) % SIZE}" for shift in (-1, 1, -2))
        true += [f"y{k}[{x}]" for x in ("1", f"y{k}", f"{before}*{after}", f"{before}*{second}")]
    assert listed.optional[[structure.position(name) for name in true]].all()
    assert listed.optional.sum() < fitter.library.optional.sum() / 2
    assert listed.charge((0, 5)) == fitter.library.charge((0, 5))


def test_many_monomials_have_the_values_and_slopes_of_their_formulas():
    model = rc.reconstruct(measured(0), rc.Polynomial(2)).model.threshold(0.5)
    assert len(model.terms) > 100 and terms(model)["y0: y5*y9"] > 0.09
    written, y = rc.Model.from_equations(model.equations), np.arange(SIZE) - 3.0
    both = lambda f: jax.jit(lambda y: jax.jvp(lambda y: f(0, y), (y,), (y**2,)))(y)
    np.testing.assert_allclose(both(model), both(written), rtol=1e-12)
