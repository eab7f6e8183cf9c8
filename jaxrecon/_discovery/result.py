"""What `discover` returns."""

import equinox as eqx
from jaxtyping import Array, Float

from .._data.stacking import component_names, listed_runs
from .._results.refinement import Refinement

# A score within this of the best is like a likelihood ratio under 20: not enough to choose.
TIE = 6.0


class Discovery(Refinement):
    """The result of `discover`: a `Refinement` of the best model, and how it compares.

    It is `ok` if the fit converged and the model explains the data. `plot("candidates")` shows
    each candidate's fit against its size.

    Attributes:
        score: Minus twice the log likelihood, discounted if the residuals are autocorrelated, plus
            penalties for the model's terms. Lower is better. It ranks the candidates of one call,
            and is no probability.
        support: In the shape of `model.coefficients`: how much the score rises if the term is
            left out, and zero for an absent term. Above 6 is strong support, above 10 very strong.
        candidates: The best models that were fitted, ranked, with the winner first. Each is a
            `Discovery` with no candidates of its own.
        conserved: Linear totals that are constant in the data, as text.
        timed_out: Whether the time budget ended the search.
    """

    score: Float[Array, ""]
    support: Float[Array, "n terms"]
    candidates: tuple["Discovery", ...]
    conserved: tuple[str, ...] = eqx.field(static=True)
    timed_out: bool = eqx.field(static=True)

    @property
    def hidden(self) -> tuple[str, ...]:
        """The components that nobody measured. They come last in `model.names`."""
        return self.model.names[len(component_names(listed_runs(self.data))) :]

    @property
    def rivals(self) -> tuple["Discovery", ...]:
        """The other candidates that the data support about as well as the winner."""
        return tuple(other for other in self.candidates[1:] if other.score < self.score + TIE)
