import dataclasses

import jax
import numpy as np
import pytest

import jaxrecon as rc
from jaxrecon._optimise.history import History

# The figures of Dierkes's paper for hare, at degree 3.
HARE = """\
Runtime protocol for y0 = hare
#total = 16   (max. deg. 3)
 [ 0 2 ] --> [0, 1]   100.00 %   c_k =  8.999962e-01
 [ 0 3 ] --> [0, 2]     3.79 %   c_k = -3.408105e-02
 [ 0 4 ] --> [0, 3]     0.00 %   c_k =  1.703492e-04
 [ 1 2 ] --> [1, 0]    19.66 %   c_k = -1.769268e-01
 [ 1 3 ] --> [1, 1]     3.44 %   c_k = -3.092972e-02
 [ 1 4 ] --> [1, 2]     0.00 %   c_k =  3.976574e-04
 [ 2 3 ] --> [2, 0]     2.65 %   c_k =  2.384418e-02
 [ 2 4 ] --> [2, 1]     0.00 %   c_k = -4.353977e-05
 [ 3 4 ] --> [3, 0]     0.00 %   c_k = -2.065367e-04
m =  9 monomial(s)      0.10 %   threshold
f(y0,y1) = + ( 9.0e-01) y1^1 + (-3.4e-02) y1^2 + (-1.8e-01) y0^1
           + (-3.1e-02) y0^1 y1^1 + ( 2.4e-02) y0^2
LSQ: ||residual/sqrt(n)||_2 = 3.09554507275"""


def test_the_cubic_protocol_is_the_papers(linear):
    fit = rc.reconstruct(linear.data, rc.Polynomial(3, constant=False), smoother=rc.Chebyshev())
    hare, lynx = fit.protocol().split("\n\n")
    assert hare.startswith(HARE)
    assert " [ 1 2 ] --> [1, 0]    45.70 %   c_k =  7.266958e-01" in lynx
    assert "||_2 = 3.10465556397" in lynx


def test_the_threshold_drops_terms_from_the_formula_only(linear):
    assert " [ 2 3 ] --> [2, 0]     0.16 %   c_k =  1.545017e-03" in linear.protocol()
    text = linear.protocol(threshold=5)
    assert " [ 2 3 ] --> [2, 0]     0.00 %   c_k =  1.545017e-03" in text
    assert "f(y0,y1) = + (-9.8e-01) y1^1 + ( 7.1e-02) y0^1\n" in text
    with pytest.raises(ValueError, match="percentage"):
        linear.protocol(threshold=-1)


def test_other_terms_are_written_by_name():
    fit = rc.reconstruct(rc.datasets.pendulum(), rc.Terms("v", "sin(x)"), known={"x": "v"})
    text = fit.protocol()
    assert "f(x,v) = v\n" in text and "f(x,v) = + (-2.5e-01) v + (-4.9e+00) sin(x)\n" in text
    assert " sin(x)           100.00 %   c_k = -4.90" in text


def test_a_batch_has_no_protocol(linear):
    with pytest.raises(ValueError, match="batch"):
        jax.tree.map(lambda x: np.stack([x, x]), linear).protocol()


def test_the_iteration_table(best):
    assert "history=True" in best.iteration_table()
    rows = np.array([[8.345461, 0.25, 0.01, 0, 1], [np.inf, 1, 1, 0, 0], [np.nan] * 5])
    details = dataclasses.replace(best._details, history=History(rows, np.array(2)))
    lines = dataclasses.replace(best, _details=details).iteration_table().splitlines()
    assert [line.split() for line in lines[:4]] == [
        ["It", "rms", "step", "damping", "gap", "accepted"],
        ["0", "8.345461", "2.50e-01", "1.00e-02", "0.00e+00", "yes"],
        ["1", "inf", "1.00e+00", "1.00e+00", "0.00e+00", "no"],
        [],
    ]
