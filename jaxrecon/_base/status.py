"""How a computation ended, as data that can pass through `jit` and `vmap`."""

import enum
from collections import Counter
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .arrays import choose, float_dtype, is_traced


class Code(enum.IntEnum):
    OK = 0
    INFINITE_DATA = enum.auto()
    TOO_FEW_TIMES = enum.auto()
    BAD_SIGMA = enum.auto()
    UNEVEN_SIGMA = enum.auto()
    BAD_DOSE = enum.auto()
    IMPOSSIBLE_DATA = enum.auto()
    NOT_MEASURED = enum.auto()
    NO_COMMON_TIME = enum.auto()
    INPUT_TOO_SHORT = enum.auto()
    UNDEFINED_TERM = enum.auto()
    PRECISION = enum.auto()
    NO_MODEL = enum.auto()
    NO_START = enum.auto()
    BLOW_UP = enum.auto()
    TOO_MANY_STEPS = enum.auto()
    POOR_FIT = enum.auto()
    RUNS_DIFFER = enum.auto()  # a poor fit with advice of its own
    INACCURATE = enum.auto()
    WRONG_DERIVATIVE = enum.auto()
    NO_SOLUTION = enum.auto()
    IMPOSSIBLE_FIT = enum.auto()
    NOT_CONVERGED = enum.auto()
    STALLED = enum.auto()
    INFEASIBLE = enum.auto()
    NO_DYNAMICS = enum.auto()
    NO_LAW = enum.auto()
    NO_CANDIDATE = enum.auto()
    OUT_OF_TIME = enum.auto()
    IMPROPER = enum.auto()
    NOT_MIXED = enum.auto()
    DIVERGENT = enum.auto()
    FEW_DRAWS = enum.auto()
    ERROR = enum.auto()


# This is the message of each code.
_MESSAGES = {
    Code.OK: "Success.",
    Code.INFINITE_DATA: (
        "The data hold an infinite value, or a value without a time. Mark a missing value as NaN."
    ),
    Code.TOO_FEW_TIMES: "The data have fewer than two distinct times. Measure at more times.",
    Code.BAD_SIGMA: "`sigma` must be positive and finite at every measured value.",
    Code.UNEVEN_SIGMA: (
        "Component {subject} has a `sigma` that varies, and Chebyshev cannot weigh values that it "
        "interpolates. Use Chebyshev(resample='smoothing') or the default smoother."
    ),
    Code.BAD_DOSE: (
        "Doses must be finite, and need times that rise and begin no later than the first dose, "
        "because the initial state holds at the first time."
    ),
    Code.IMPOSSIBLE_DATA: (
        "Column {subject} has a value at t = {time} that its noise model cannot give: counts are "
        "whole and not negative, and log-normal values are positive."
    ),
    Code.NOT_MEASURED: (
        "Component {subject} has too few measurements. Measure it or stipulate its trajectory. "
        "In a model that you write, giving its `initial_state` is enough."
    ),
    Code.NO_COMMON_TIME: (
        "Component {subject} has no span of time in common with the others, so their relation "
        "cannot be seen. Measure them over one span, or write a model and use `refine`."
    ),
    Code.INPUT_TOO_SHORT: (
        "Input {subject} does not cover the whole span of time. Give its values from the first "
        "time to the last."
    ),
    Code.UNDEFINED_TERM: (
        "{subject} is undefined or overflows on the data, as the log of a negative value or a "
        "division by zero would. Change the terms, or the starting values of their parameters. "
        "In float32, powers of large values overflow: rescale the data, or turn on float64."
    ),
    Code.PRECISION: (
        "float32 cannot resolve this problem. Rescale the data, or turn on float64 with "
        "jax.config.update('jax_enable_x64', True)."
    ),
    Code.NO_MODEL: "The model's values are not finite. See the status of the fit that gave it.",
    Code.NO_START: (
        "The model cannot be integrated from this start. Try other starting values, or the "
        "default method and solver. A stiff model with Python terms needs an implicit solver, "
        "such as solver=diffrax.Kvaerno5()."
    ),
    Code.BLOW_UP: (
        "The solution blows up or becomes undefined near t = {time}. Refine the model, "
        "or use fewer terms."
    ),
    Code.TOO_MANY_STEPS: (
        "The solver ran out of steps near t = {time}. If the model is stiff, leave `solver` out, "
        "or with Python terms pass an implicit one, such as solver=diffrax.Kvaerno5()."
    ),
    Code.POOR_FIT: (
        "The model does not explain component {subject}. Try other or more terms, and look for "
        "an input or a component that is missing from the data. If you trust the model, refine "
        "it from other starting values, or with restarts."
    ),
    Code.RUNS_DIFFER: (
        "The runs differ from one another, so that one set of values does not explain {subject} "
        "in all of them. Let more parameters vary between them with Parameter(random=True) or "
        "Parameter(per_run=True), add what sets the runs apart as an input, or fit each by itself."
    ),
    Code.INACCURATE: (
        "The fitted curve is no accurate solution of the fitted model: solved again, the model "
        "gives other values. It may be too sensitive for this precision or method. Refine it with "
        "the default method and solver in float64, or fit the logarithm of a state that falls to "
        "a trace."
    ),
    Code.WRONG_DERIVATIVE: (
        "The derivatives of the solution are wrong, so the estimates and their errors are too. A "
        "Python term or correction probably has a jump, which JAX cannot differentiate. Write it "
        "as a formula, such as 'where(t > lag, 1, 0)', whose jumps are located, or make it smooth."
    ),
    Code.NO_SOLUTION: (
        "The fit found no solution of the model near the data. Try starting values of the right "
        "order of magnitude, more steps, or another model."
    ),
    Code.IMPOSSIBLE_FIT: (
        "The fit gives {subject} next to nothing at t = {time}, where its noise model cannot then "
        "give the measured value. If nothing can be there yet, as before a dose or at the start "
        "of an integral, leave that value out or begin the run earlier. A sample at the time of a "
        "dose counts as before it: give it a later time if it was after. Else try another start."
    ),
    Code.NOT_CONVERGED: (
        "The fit had not converged after the allowed number of steps. Refine its model again with "
        "the same options, or try other starting values, more steps or fewer unknowns."
    ),
    Code.STALLED: (
        "The fit stalled away from a minimum, perhaps at the edge of a region where the model "
        "cannot be integrated. Try another start, bounds, or an implicit solver."
    ),
    Code.INFEASIBLE: "The fixed values, bounds and constraints contradict each other.",
    Code.OUT_OF_TIME: (
        "The time ran out before a model explained component {subject}. Raise `time_budget`."
    ),
    Code.NO_DYNAMICS: (
        "The data look like noise around a constant, so no dynamics were found. If there should "
        "be some, sample more densely or for longer."
    ),
    Code.NO_LAW: (
        "No law was found: process noise alone, as in a random walk, explains the data about as "
        "well as any equation. A longer record, or runs from other initial states, could show one."
    ),
    Code.NO_CANDIDATE: (
        "No sparse law could be fitted to these data. Sample more densely, or call discover "
        "outside a trace, where it searches more widely."
    ),
    Code.IMPROPER: (
        "The posterior is improper: the data do not hold {subject}, and it has run off. Give it a "
        "prior or two bounds, or hold it. If it is the noise of counts, fit them as Poisson's."
    ),
    Code.NOT_MIXED: (
        "The chains disagree, most of all on {subject}. Take more draws. If that does not help, "
        "the posterior has a ridge or several modes: give priors to the unknowns that are open."
    ),
    Code.DIVERGENT: (
        "Too many transitions diverged, so the draws may miss a part of the posterior. Fit the "
        "logarithms of positive parameters, and give priors to those that the data leave open."
    ),
    Code.FEW_DRAWS: "There are too few effective draws of {subject}. Take more draws.",
    Code.ERROR: "The call raised {subject}.",
}


class Status(eqx.Module):
    """Why a result is or is not `ok`. `message` names the cause and a remedy.

    A batched status has one entry per dataset; `status[i]` picks one.
    """

    _code: Int[Array, ""]
    _subject: Int[Array, ""]  # what the message is about, as an index into `_labels`
    _time: Float[Array, ""]
    _labels: tuple[str, ...] = eqx.field(static=True)

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether it is a success."""
        return self._code == Code.OK.value

    @property
    def name(self) -> Any:
        """A short fixed identifier for programs, such as `"blow_up"`; for a batch, an array."""
        named = [Code.POOR_FIT if code is Code.RUNS_DIFFER else code for code in Code]
        names = np.array([code.name.lower() for code in named])[np.asarray(self._code)]
        return names if names.ndim else str(names)

    @property
    def message(self) -> str:
        """The cause and a remedy, for people; for a batch, a count of each."""
        if is_traced(self):
            return "Not known yet: the status is being traced."
        if np.ndim(self._code):
            return self._summary()
        subject = repr(self._labels[int(self._subject)]) if self._labels else ""
        text = _MESSAGES[Code(int(self._code))]
        return text.format(subject=subject, time=f"{float(self._time):.6g}")

    def __getitem__(self, index: Any) -> "Status":
        return jax.tree.map(lambda x: x[index], self)

    def __str__(self) -> str:
        return self.message

    def __repr__(self) -> str:
        return f"Status({self.message!r})"

    def _summary(self) -> str:
        codes = np.asarray(self._code)
        lines = []
        for code, count in Counter(codes.ravel().tolist()).most_common():
            first = tuple(np.argwhere(codes == code)[0])
            lines.append(f"{count:,} of {codes.size:,}: {self[first].message}")
        return "\n".join(lines)


def code_of(status: Status) -> Int[Array, "*batch"]:
    return status._code


def known_status(code: Code, labels: tuple[str, ...], subject: int = 0) -> Status:
    """Return the status of a failure that was found outside any compiled code."""
    numbers: list = [np.int32(code), np.int32(subject), np.zeros((), float_dtype())]
    return Status(*numbers, _labels=labels)


class Check(eqx.Module):
    """A check is one way to fail. With `labels`, `failed` has one entry for each."""

    code: Code = eqx.field(static=True)
    failed: Any
    labels: tuple[str, ...] = eqx.field(static=True, default=())
    time: ArrayLike = 0.0


def first_failure(*checks: Check) -> Status:
    """The status of the first check that failed, or success."""
    code, subject, time = jnp.int32(0), jnp.int32(0), jnp.zeros(())
    labels = tuple(label for check in checks for label in check.labels)
    offset = len(labels)
    for check in reversed(checks):
        offset -= len(check.labels)
        failed = jnp.any(check.failed)
        code = jnp.where(failed, jnp.int32(check.code), code)
        time = jnp.where(failed, check.time, time)
        if check.labels:
            subject = jnp.where(failed, offset + jnp.argmax(check.failed).astype("int32"), subject)
    return Status(code, subject, time, labels)


def first_of_statuses(first: Status, second: Status) -> Status:
    """Return the first status unless it is a success, and else the second."""
    later = second._code, second._subject + len(first._labels), second._time
    numbers = choose(first.ok, later, (first._code, first._subject, first._time))
    return Status(*numbers, _labels=first._labels + second._labels)


# These codes say what the caller got wrong, as opposed to how the numerics went.
_BAD_INPUT = range(Code.INFINITE_DATA, Code.UNDEFINED_TERM + 1)


def raise_bad_input(status: Status) -> None:
    """Outside a trace, bad input is an error rather than a status."""
    if not is_traced(code := code_of(status)) and int(code) in _BAD_INPUT:
        raise ValueError(status.message)
