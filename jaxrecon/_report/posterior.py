"""A posterior as a table, and as the blocks of a report."""

from typing import NamedTuple

import numpy as np

from .._model.model import structure_of
from .._results.sampling.posterior import Posterior, draws_of, origin_of, summary_of
from .formatting import Table, counted, error_text, number, to_error
from .unknowns import LEVEL

# The report speaks of the fit's widened error bars from this factor on.
_WIDENED = 1.1


class Row(NamedTuple):
    """The estimate is the median, and the standard error the standard deviation."""

    name: str
    estimate: float
    stderr: float
    lower: float
    upper: float
    r_hat: float
    effective_draws: float


def rows_of(posterior: Posterior) -> list[Row]:
    def row(name: str, draws: np.ndarray) -> Row:
        diagnostics = posterior.r_hat[name], posterior.effective_draws[name]
        return Row(name, *map(float, (*summary_of(draws.ravel(), LEVEL), *diagnostics)))

    return [row(*entry) for entry in draws_of(posterior).items()]


def title_of(posterior: Posterior) -> str:
    chains, draws = posterior.diverged.shape
    return f"Posterior from {counted(chains, 'chain')} of {counted(draws, 'draw')}"


def blocks_of(posterior: Posterior) -> list[Table | str]:
    def cells(row: Row) -> tuple[str, ...]:
        ends = " to ".join(to_error(end, row.stderr) for end in (row.lower, row.upper))
        value = to_error(row.estimate, row.stderr), error_text(row.estimate, row.stderr)
        return row.name, *value, ends, f"{row.r_hat:.3f}", f"{row.effective_draws:,.0f}"

    header = "unknown", "median", "std. deviation", "95 % interval", "R-hat", "effective draws"
    rows = rows_of(posterior)
    effects = tuple(f"effect({name})" for name in structure_of(origin_of(posterior).model).random)
    shown = [row for row in rows if not row.name.startswith(effects)]
    blocks: list[Table | str] = [Table(header, list(map(cells, shown)))]
    if len(shown) < len(rows):
        blocks.append("The table of to_pandas() has the effects in each run too.")
    if count := int(posterior.diverged.sum()):
        blocks.append(f"{counted(count, 'transition')} diverged.")
    if (factor := origin_of(posterior).details.uncertainty.widening.factors[1]) > _WIDENED:
        blocks.append(
            f"The fit widened its error bars by a factor of up to {number(factor, 2)}, since its "
            "residuals are not as the noise model has them. The posterior believes the noise "
            "model, and so is too narrow. Mend that model, or add process noise."
        )
    verdict = (
        "Ok. The chains have mixed." if posterior.ok else f"Not ok. {posterior.status.message}"
    )
    return [*blocks, verdict]
