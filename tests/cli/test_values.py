import inspect
import shlex

import pytest

import jaxrecon as rc
from jaxrecon._cli.flags import TABLE_OPTIONS
from jaxrecon._cli.parser import make_parser


def parsed(flags):
    return make_parser().parse_args(["reconstruct", "a.csv", *shlex.split(flags)])


@pytest.mark.parametrize(
    "flags, expected",
    [
        ("--long kind,n", ["kind", "n"]),
        ("--long ''", ""),
        ("--run ''", ""),
        ("--time 2", ["2"]),
        ("--time x=tx,y=ty", {"x": "tx", "y": "ty"}),
        ("--columns 'a (m, s), `b,c`' --columns d", ["a (m, s)", "b,c", "d"]),
        ("--sigma x=x_sd", {"x": "x_sd"}),
        ("--names 2=prey", {"2": "prey"}),
        ("--names p,q", ["p", "q"]),
        ("--inputs u,w=hold", {"u": "linear", "w": "hold"}),
        ("--missing -999,-1,n.d.", ["-999", "-1", "n.d."]),
        ("--terms 'max(x, 0), x*y'", ["max(x, 0)", "x*y"]),
        ('--known "x\' = v; dv/dt = -x + ..."', {"x": "v", "v": "-x + ..."}),
        ("--fixed 'x[v]=0,k'", {"x[v]": 0.0, "k": None}),
        ("--bounds a=0:,b=-inf:-1", {"a": (0, None), "b": (None, -1)}),
        ("--constraints 'a + b = 1' --constraints c=d", ["a + b = 1", "c=d"]),
        ("--initial-state -1,2e3", [-1, 2000]),
        ("--initial-state x=1", {"x": 1}),
        ("--fit-initial-state x,y", ["x", "y"]),
        ("--known \"x'' = -x\"", {"x'": "-x"}),
        ("--parameters 'k=1,V=[2, 3]'", {"k": 1, "V": [2, 3]}),
        ("--noise equal --noise negative-binomial", "negative_binomial"),
        ("--noise x=poisson --noise y=robust", {"x": "poisson", "y": "robust"}),
        ("--doses gut=amount,body=3", {"gut": "amount", "body": "3"}),
        ("--doses x=5@-1,x=2@0.3:0.9:0.3", {"x": [(-1, 5), (0.3, 2), (0.6, 2), (0.9, 2)]}),
    ],
)
def test_a_flag_becomes_its_python_option(flags, expected):
    assert getattr(parsed(flags), flags.split()[0][2:].replace("-", "_")) == expected


@pytest.mark.parametrize(
    "flags, expected",
    [
        ("--equations \"x''=-x, d2y/dt2=x, z'=y\"", {"x''": "-x", "y''": "x", "z": "y"}),
        ("--initial-state 'x=1,y=N - a,z(0)=0' --model m", {"x": 1, "y": "N - a", "z": "0"}),
        ("--observables 'c=max(x, 0)/V' --model m", {"c": "max(x, 0)/V"}),
        ("--prior k=-1:2 --model m", {"k": (-1, 2)}),
    ],
)
def test_a_flag_of_fit_becomes_part_of_the_model(flags, expected):
    args = make_parser().parse_args(["fit", "a.csv", *shlex.split(flags)])
    assert getattr(args, flags.split()[0][2:].replace("-", "_")) == expected


def test_a_decimal_comma_does_not_make_zero_a_missing_value():
    with pytest.warns(UserWarning, match="repeat the flag"):
        assert parsed("--missing -999,0").missing == ["-999,0"]


def test_every_option_of_read_table_is_a_flag():
    assert set(TABLE_OPTIONS) == set(inspect.signature(rc.read_table).parameters) - {"source"}
    assert all(getattr(parsed(""), name) is None for name in TABLE_OPTIONS)
    assert parsed("--no-dayfirst").dayfirst is False
