"""Families of terms from which a right-hand side is combined."""

import abc
import inspect
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from .._base.arrays import check_integer, float_dtype, is_traced
from .._system.expression import (
    Call,
    Expression,
    Symbol,
    factors,
    identity,
    product,
    quote,
    to_text,
)
from .._system.function import Function
from .._system.parser import parse
from .parameter import Parameter, read_parameters

# An ansatz may have at most this many terms.
MAX_TERMS = 5000
# A polynomial may have at most this degree, beyond which monomials are indistinguishable in
# float64.
_MAX_DEGREE = 30
# No elementary reaction has more reactants than this.
_MAX_ORDER = 3


@dataclass(frozen=True)
class Expansion:
    """An ansatz written out for particular variables."""

    terms: tuple[Expression, ...]
    parameters: Mapping[str, Any] = field(default_factory=dict)
    functions: Mapping[str, Function] = field(default_factory=dict)


class Ansatz(abc.ABC):
    """`a + b` has the terms of both, and `a * b` all their products."""

    @abc.abstractmethod
    def _expand(self, variables: tuple[str, ...]) -> Expansion:
        """The terms, given the names of the components and inputs."""

    def __add__(self, other: "Ansatz") -> "Ansatz":
        return _Combination("+", self, other) if isinstance(other, Ansatz) else NotImplemented

    def __mul__(self, other: "Ansatz") -> "Ansatz":
        return _Combination("*", self, other) if isinstance(other, Ansatz) else NotImplemented


class Polynomial(Ansatz):
    """All monomials up to `degree`, in lexicographic order of the multi-index.

    Args:
        degree: The largest total degree.
        constant: Whether the term 1 is included.
        variables: Their names. By default the components, then the inputs.
    """

    def __init__(
        self, degree: int, *, constant: bool = True, variables: Sequence[str] | None = None
    ):
        self.degree = check_integer(degree, "The degree of a Polynomial", 0, _MAX_DEGREE)
        self.constant = bool(constant)
        if not (degree or constant):
            raise ValueError("A Polynomial of degree 0 without the constant has no terms.")
        names = (variables,) if isinstance(variables, str) else variables
        self.variables = None if names is None else tuple(names)

    def _expand(self, variables: tuple[str, ...]) -> Expansion:
        names = variables if self.variables is None else self.variables
        count = math.comb(len(names) + self.degree, self.degree)
        _check_size(count, f"A Polynomial of degree {self.degree} in {len(names)} variables")
        indices = _multi_indices(len(names), self.degree)
        terms = tuple(product(dict(zip(map(Symbol, names), index))) for index in indices)
        return Expansion(terms if self.constant else terms[1:])

    def __repr__(self) -> str:
        options = "" if self.constant else ", constant=False"
        options += "" if self.variables is None else f", variables={self.variables}"
        return f"Polynomial({self.degree}{options})"


class Terms(Ansatz):
    """Any terms in the components, the inputs, `t` and named parameters.

    Args:
        terms: Text such as `"s/(K + s)"`, or JAX functions of scalars whose arguments are named
            after what they take, such as `lambda v: v * abs(v)`. `{"drag": function}` gives a
            function a name to be printed by.
        parameters: Starting values of the parameters inside the terms.
    """

    def __init__(
        self,
        *terms: str | Callable | Mapping[str, Callable],
        parameters: Mapping[str, ArrayLike] | None = None,
    ):
        if not terms:
            raise ValueError('Terms needs at least one term, as in Terms("sin(x)").')
        expressions, functions = [], {}
        for entry in terms:
            named = entry if isinstance(entry, Mapping) else {_name_of(entry, functions): entry}
            for name, term in named.items():
                if callable(term):
                    call, function = _wrap(name, term)
                    functions = merge("function", functions, {name: function})
                    expressions.append(call)
                else:
                    expressions.append(parse(term))
        self._expansion = Expansion(tuple(expressions), checked_parameters(parameters), functions)

    @classmethod
    def trigonometric(cls, *names: str, harmonics: int = 1) -> "Terms":
        """`sin(k*x)` and `cos(k*x)` of each name, for k up to `harmonics`."""
        harmonics = check_integer(harmonics, "harmonics", 1, MAX_TERMS)
        multiples = ["", *(f"{k}*" for k in range(2, harmonics + 1))]
        angles = [multiple + quote(name) for name in names for multiple in multiples]
        return cls(*(f"{wave}({angle})" for angle in angles for wave in ("sin", "cos")))

    @classmethod
    def michaelis_menten(cls, *names: str, K: ArrayLike = 1.0) -> "Terms":
        """`s/(K_s + s)` of each name `s`, with its own parameter that starts at `K`."""
        terms = [f"`{s}`/(`K_{s}` + `{s}`)" for s in names]
        return cls(*terms, parameters={f"K_{s}": K for s in names})

    @classmethod
    def hill(cls, *names: str, K: ArrayLike = 1.0, h: ArrayLike = 2.0) -> "Terms":
        """`|s|**h_s/(|Kh_s|**h_s + |s|**h_s)` of each name `s`, starting at `K` and `h`.

        The absolute values keep the term defined where noise takes `s` below zero.
        """
        powers = [(f"abs(`{s}`)**`h_{s}`", f"abs(`Kh_{s}`)**`h_{s}`") for s in names]
        parameters = {f"Kh_{s}": K for s in names} | {f"h_{s}": h for s in names}
        return cls(*(f"{s}/({half} + {s})" for s, half in powers), parameters=parameters)

    def _expand(self, variables: tuple[str, ...]) -> Expansion:
        return self._expansion

    def __repr__(self) -> str:
        return f"Terms({', '.join(repr(to_text(term)) for term in self._expansion.terms)})"


class Reactions(Ansatz):
    """Reactions with mass-action rates, among which `discover` chooses.

    Each has one rate constant, which is never negative, and changes its reactants and products
    together. It has at most two products, or `order` if that is more. An input acts as a catalyst.

    Args:
        order: The largest number of reactants.
    """

    def __init__(self, order: int = 2):
        self.order = check_integer(order, "The order of Reactions", 1, _MAX_ORDER)

    def _expand(self, variables: tuple[str, ...]) -> Expansion:
        raise ValueError(
            "Reactions is an ansatz for discover, and for all equations by itself. Elsewhere, or "
            f"beside other terms, use Polynomial({self.order})."
        )

    def __repr__(self) -> str:
        return f"Reactions({self.order})"


@dataclass(frozen=True, repr=False)
class _Combination(Ansatz):
    sign: str
    left: Ansatz
    right: Ansatz

    def _expand(self, variables: tuple[str, ...]) -> Expansion:
        left, right = expand(self.left, variables), expand(self.right, variables)
        both = union([left, right])
        if self.sign == "+":
            return both
        _check_size(len(left.terms) * len(right.terms), repr(self))
        terms = [product(factors(a) + factors(b)) for a in left.terms for b in right.terms]
        return union([Expansion(tuple(terms), both.parameters, both.functions)])

    def __repr__(self) -> str:
        return f"({self.left} {self.sign} {self.right})"


def expand(ansatz: Ansatz, variables: tuple[str, ...]) -> Expansion:
    return ansatz._expand(variables)


def union(parts: Sequence[Expansion]) -> Expansion:
    """Each distinct term once, in order of first appearance."""
    terms, parameters, functions = {}, {}, {}
    for part in parts:
        for term in part.terms:
            terms.setdefault(identity(term), term)
        parameters = merge("parameter", parameters, part.parameters)
        functions = merge("function", functions, part.functions)
    _check_size(len(terms), "The ansatz")
    return Expansion(tuple(terms.values()), parameters, functions)


def merge(kind: str, first: Mapping[str, Any], second: Mapping[str, Any]) -> dict[str, Any]:
    for name in first.keys() & second.keys():
        a, b = first[name], second[name]
        if a is not b and (is_traced(a, b) or not a == b):
            raise ValueError(f"The {kind} {name!r} is defined twice, differently. Rename one.")
    return {**first, **second}


def checked_parameters(parameters: Mapping[str, ArrayLike] | None) -> dict[str, Any]:
    """Plain starting values, as an ansatz takes them."""
    checked = read_parameters(parameters)
    if special := [name for name, x in (parameters or {}).items() if isinstance(x, Parameter)]:
        raise TypeError(
            f"Only Model.from_equations takes a Parameter. Give {special[0]!r} a plain number "
            "here, and limit it with `bounds`."
        )
    return {name: given.value for name, given in checked.items()}


def _name_of(term: Any, taken: Mapping[str, Any]) -> str:
    name = getattr(term, "__name__", "")
    return name if name.isidentifier() else f"f{len(taken) + 1}"


def _wrap(name: str, function: Callable) -> tuple[Call, Function]:
    arguments = [
        Symbol(argument.name)
        for argument in inspect.signature(function).parameters.values()
        if argument.default is argument.empty
    ]
    example = [np.ones((), float_dtype())] * len(arguments)
    wrapped = Function(function, *[()] * len(arguments))
    if getattr(jax.eval_shape(lambda f, *xs: f(*xs), wrapped, *example), "shape", None) != ():
        raise ValueError(f"The term {name!r} must take scalars and return one scalar.")
    return Call(name, tuple(arguments)), wrapped


def _multi_indices(size: int, degree: int) -> Iterator[tuple[int, ...]]:
    if not size or not degree:
        yield (0,) * size
        return
    for first in range(degree + 1):
        for rest in _multi_indices(size - 1, degree - first):
            yield (first, *rest)


def _check_size(count: int, what: str) -> None:
    if count > MAX_TERMS:
        raise ValueError(
            f"{what} has {count:,} terms, and the limit is {MAX_TERMS:,}. Lower the degree, or "
            "list the terms that you need."
        )
