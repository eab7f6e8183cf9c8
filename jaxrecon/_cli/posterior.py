"""`--sample`: the posterior of a fit, in the text, in JSON and in CSV."""

from argparse import Namespace
from typing import Any

from .._base.arrays import check_integer
from .._report.posterior import rows_of
from .._results.refinement import details_of
from .._results.sampling.posterior import Posterior
from .._results.sampling.sample import require_blackjax
from . import console, derived

KINDS = "corner", "trace"


def check(args: Namespace) -> None:
    """Refuse before the fit what would fail after it."""
    if args.sample is None and args.plot_kind in KINDS:
        raise ValueError(f"--plot-kind {args.plot_kind} needs --sample.")
    if args.sample is not None:
        check_integer(args.sample, "--sample", 8, 10**7)
        require_blackjax()


def of(result: Any, draws: int | None) -> Posterior | None:
    if draws is not None and not details_of(result).is_optimum:
        console.tell("note: there is no posterior, since the fit has reached no optimum.")
    return result.sample(draws) if draws and details_of(result).is_optimum else None


def record(posterior: Posterior, quantities: list[derived.Row]) -> dict[str, Any]:
    return {
        "ok": posterior.ok,
        "status": posterior.status.name,
        "message": posterior.status.message,
        "divergences": posterior.diverged.sum(),
        "unknowns": [row._asdict() for row in rows_of(posterior)],
        "derived": [row._asdict() for row in quantities],
    }


def as_cells(posterior: Posterior, quantities: list[derived.Row]) -> dict[str, Any]:
    heads = {"estimate": "median", "lower": "posterior_lower", "upper": "posterior_upper"}
    rows = *rows_of(posterior), *quantities
    cells = {f"{head}({row.name})": getattr(row, x) for row in rows for x, head in heads.items()}
    return {"status(posterior)": posterior.status.name, **cells}


def as_text(posterior: Posterior, quantities: list[derived.Row]) -> str:
    *paragraphs, verdict = str(posterior).split("\n\n")
    return "\n\n".join([*paragraphs, *derived.as_text(quantities, "posterior"), verdict])
