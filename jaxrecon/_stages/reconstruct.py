"""The paper's linear stage: smooth, differentiate, and solve least squares over an ansatz."""

from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from .._base.arrays import check_integer
from .._base.presentation import Result, report
from .._base.status import Check, Code, Status, code_of, first_failure, raise_bad_input
from .._compile.memory import check_memory
from .._compile.tracing import any_in_batch, compiled_lightly, short_loops_in_lockstep
from .._data.runs import Runs, data_checks, spans
from .._data.series import Series
from .._data.stacking import (
    Data,
    as_given,
    as_list,
    check_plain,
    component_names,
    input_names,
    stack_runs,
)
from .._model.checks import definition_check, precision_check
from .._model.knowledge import Bounds, Fixed, Texts
from .._model.model import Model, field_of, with_field
from .._model.template import AnsatzLike, make_template
from .._numerics.quadratic import Constraints
from .._smoothing.chebyshev import Chebyshev
from .._smoothing.points import sample_curves, span_checks, weight_checks
from .regression import Regression, regress


class Reconstruction(Result):
    """The result of `reconstruct`.

    `plot()` shows the fit of the derivative, and `plot("approximation")` the smoothed data.

    Attributes:
        model: The fitted model.
        residual: For each equation, the root mean square misfit of the derivative.
        rank: For each equation, how many of its terms the data can tell apart.
        status: Whether the data could support the request. Only `verify` says whether the model
            is any good.
        data: What was fitted.
    """

    model: Model
    residual: Float[Array, " n"]
    rank: Int[Array, " n"]
    status: Status
    data: Series | list[Series]
    _smoother: Chebyshev | None = eqx.field(static=True)

    def protocol(self, *, threshold: float = 0.1) -> str:
        """The paper's runtime protocol, with terms under `threshold` percent left out."""
        return report("protocol").protocol(self, threshold)


def smoother_of(result: Reconstruction) -> Chebyshev | None:
    return result._smoother


def reconstruct(
    data: Data,
    ansatz: AnsatzLike,
    *,
    smoother: Chebyshev | None = None,
    points: int | None = None,
    known: Mapping[str, str] | None = None,
    parameters: Mapping[str, ArrayLike] | None = None,
    fixed: Fixed = None,
    bounds: Bounds = None,
    constraints: Texts = (),
    conserved: Texts = (),
) -> Reconstruction:
    """Fit the slopes of the smoothed data by a combination of terms. No ODE is solved.

    Only the span of each run in which every component was measured is used.

    Args:
        data: A `Series`, or a list of them for several runs of one system.
        ansatz: The terms, for all equations or as a mapping with one ansatz for each.
        smoother: `Chebyshev(...)` for the paper's. The default is a spline that picks its own
            smoothing.
        points: Fit at this many equidistant times per run. The default is two times between each
            pair of neighbouring samples, or the paper's 150 for a `Chebyshev` smoother.
        known: Whole equations, as in `{"x": "v"}`, or their known part, as in `{"v": "-x + ..."}`.
        parameters: Starting values of the parameters in `known`.
        fixed: Values to hold, by name. A coefficient is named `equation[term]`: `{"x[v]": 1.0}`.
        bounds: `(lower, upper)` by name, either of them `None`: `{"v[v]": (None, 0)}`.
        constraints: Linear equations in the unknowns, such as `"x[y] = -y[x]"`.
        conserved: Linear totals that stay constant, such as `"S + I + R"`.

    The last four stay with the model, so that `refine` keeps to them too.
    """
    items = as_list(data, "reconstruct")
    check_plain(items, "reconstruct")
    if smoother is not None and not isinstance(smoother, Chebyshev):
        raise TypeError(f"smoother must be Chebyshev(...) or None, not {smoother!r}.")
    if points is not None:
        points = check_integer(points, "points", 2, 10_000_000)
    elif smoother is not None:
        points = 150
    names = component_names(items)
    template = make_template(
        ansatz,
        names,
        input_names(items),
        known=known,
        parameters=parameters,
        fixed=fixed,
        bounds=bounds,
        constraints=constraints,
        conserved=conserved,
    )
    runs = stack_runs(items, names, template.model.inputs)
    regression = Regression.plan(field_of(template.model), template.constraints)
    rows = len(items) * (points or 2 * runs.offsets[0].size)
    check_memory(regression.memory(rows), "reconstruct", "fewer terms or points")
    model, residual, rank, status = _reconstruct(
        *template, runs, regression=regression, smoother=smoother, count=points
    )
    raise_bad_input(status)
    return Reconstruction(model, residual, rank, status, as_given(data), smoother)


@compiled_lightly
def _reconstruct(
    model: Model,
    constraints: Constraints,
    runs: Runs,
    *,
    regression: Regression,
    smoother: Chebyshev | None,
    count: int | None,
) -> tuple[Model, Array, Array, Status]:
    points = short_loops_in_lockstep(lambda: sample_curves(runs, smoother, count))
    field, residual, rank, converged = regress(regression, field_of(model), constraints, points)
    undefined = lambda: definition_check(model, points.ts, points.ys, points.inputs)
    defined = lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(undefined))
    # Where the coefficients tell as much, a batch that does not ask for the residual is spared it.
    is_telling = not regression.has_offset and residual.dtype == jnp.float64
    is_lost = ~jnp.isfinite(field.coefficients if is_telling else residual).all()
    status = first_failure(
        *data_checks(runs, model.inputs),
        *weight_checks(runs, smoother, model.names),
        *span_checks(*spans(runs), model.names),
        lax.cond(any_in_batch(is_lost), undefined, defined),
        precision_check(model, runs),
        Check(Code.PRECISION, is_lost),
        Check(Code.INFEASIBLE, constraints.violated(field.unknowns)),
        Check(Code.NOT_CONVERGED, ~converged),
    )
    # What bad data give must not pass for a model.
    usable = status.ok | (code_of(status) == Code.NOT_CONVERGED)
    field = field.with_unknowns(jnp.where(usable, field.unknowns, jnp.nan))
    return with_field(model, field), jnp.where(usable, residual, jnp.nan), rank, status
