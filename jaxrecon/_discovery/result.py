"""What `discover` returns."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._base.arrays import NeedsValues, is_traced
from .._data.series import Series
from .._data.stacking import component_names, listed_runs
from .._model.model import Model
from .._problem.noise_models import name_of
from .._results.prediction import Prediction
from .._results.refinement import Refinement, task_of
from .._search.prior import TIE
from .._stages.refine import refine
from .contenders import Contender
from .network import Reaction
from .verdict import status_of


class Discovery(Refinement):
    """The result of `discover`: a `Refinement` of the best model, and how it compares.

    It is `ok` if the fit converged and the model explains the data. `plot("candidates")` shows
    each candidate's fit against its size. A result from within a trace keeps no other candidates,
    so it has no `candidates`, `rivals`, `corrections` or `conserved`.

    If the runs share a law but not its constants, the model has a random parameter in place of each
    coefficient, and the result a `population`. The report and `to_pandas` then have the
    `probability` and the `support` of the terms, under those parameters.

    Attributes:
        score: Minus twice the log of the likelihood times the prior, where no sample counts as more
            precise than a model can be. Lower is better. It ranks the candidates of one call.
        probability: In the shape of `model.coefficients`: the probability that the law has the
            term, from all the candidates that were fitted. It is zero for an absent term.
        support: In the same shape: by how much the best candidate without the term is behind.
            Above 6 is strong support, and above 10 very strong.
        timed_out: Whether the time budget ended the search.
    """

    score: Float[Array, ""]
    probability: Float[Array, "n terms"]
    support: Float[Array, "n terms"]
    timed_out: bool = eqx.field(static=True)
    # These are None in a result from within a trace.
    _conserved: tuple[str, ...] | None = eqx.field(static=True)
    _contender: Contender | None = eqx.field(static=True)
    _ranking: "Ranking | None" = eqx.field(static=True)

    @property
    def hidden(self) -> tuple[str, ...]:
        """The components that nobody measured. They come last in `model.names`."""
        return self.model.names[len(component_names(listed_runs(self.data))) :]

    @property
    def options(self) -> dict[str, Any]:
        """What makes `refine(model, data, **options)` this fit: its noise models and its start."""
        if self._contender is not None:
            return dict(self._contender.options)
        setting = task_of(self).setting
        names = dict(zip(setting.columns, map(name_of, setting.noise)))
        noise = name_of(setting.noise[0]) if len({*names.values()}) == 1 else names
        return {"noise": noise, "initial_state": self.initial_state, "solver": setting.solver}

    @property
    def conserved(self) -> tuple[str, ...]:
        """Linear totals that are constant in the data, as text."""
        self._check_untraced("conserved")
        return conserved_in(self)

    @property
    def reactions(self) -> dict[str, Float[Array, ""]]:
        """The rate constant of each reaction, if the ansatz was `Reactions`."""
        values = self.model.coefficients.ravel()
        rate = lambda weights: sum(x * values[place] for place, x in weights.items())
        return {x.text: jnp.asarray(rate(x.weights)) for x, _ in reactions_in(self)}

    @property
    def candidates(self) -> Sequence["Discovery"]:
        """The best laws in order, with the winner first. Each is refined when it is first read, and
        is a `Discovery` with no candidates of its own."""
        self._check_untraced("candidates")
        return () if self._ranking is None else self._ranking

    @property
    def rivals(self) -> tuple["Discovery", ...]:
        """The other candidates that the data support about as well as the winner."""
        self._check_untraced("rivals")
        return tuple(self.candidates[rank] for rank in rival_ranks(self))

    @property
    def corrections(self) -> dict[str, "Discovery"]:
        """Small terms that the data also support, each with the candidate that adds it."""
        self._check_untraced("corrections")
        ranked = enumerate(contenders_in(self))
        return {x.correction: self.candidates[rank] for rank, x in ranked if x.correction}

    def predict(
        self,
        ts: ArrayLike,
        *,
        level: float = 0.95,
        with_noise: bool = False,
        columns: Sequence[str] | str | None = None,
        run: int | str | None = None,
        initial_state: Any = None,
        inputs: Mapping[str, Any] | None = None,
        doses: Mapping[str, Any] | None = None,
    ) -> Prediction:
        """Simulate as `Refinement.predict` does, with a band that allows for the choice of terms.

        It also covers the other likely candidates with the same components, each as far as its
        weight exceeds `1 - level`. So it widens beyond the data, where they part. For the band of
        this model alone, use `candidates[0].predict`.
        """
        scenario: Any = {
            "run": run,
            "initial_state": initial_state,
            "inputs": inputs,
            "doses": doses,
        }
        scenario |= {"with_noise": with_noise, "columns": columns}
        mean, lower, upper = super().predict(ts, level=level, **scenario)
        for rank, other in list(enumerate(contenders_in(self)))[1:]:
            own = 1 - (1 - level) / max(other.weight, 1e-30)
            is_alike = (other.varying is None) == (self.population is None)
            if other.model.names != self.model.names or not (
                is_alike and (is_traced(own) or own > 0)
            ):
                continue
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
                band = self.candidates[rank].predict(ts, level=abs(own) % 1, **scenario)
            counts = (own > 0) & jnp.isfinite(band.upper - band.lower)
            lower = jnp.where(counts, jnp.minimum(lower, band.lower), lower)
            upper = jnp.where(counts, jnp.maximum(upper, band.upper), upper)
        return Prediction(mean, lower, upper)

    def _check_untraced(self, asked: str) -> None:
        if is_from_trace(self):
            raise NeedsValues(
                f"A discovery from within jit, vmap, grad or a compiled map_datasets has no "
                f"{asked}. Its `support` and `probability` say how sure each term is. For more, "
                "call discover on this dataset outside the trace."
            )


class Ranking(Sequence):
    """The candidates of a search. Most are never read, so each is refined only when it is."""

    def __init__(
        self,
        contenders: Sequence[Contender],
        data: Series | list[Series],
        conserved: tuple[str, ...],
        timed_out: bool,
    ):
        self.contenders, self._data = contenders, data
        self._conserved, self._timed_out = conserved, timed_out
        self._refined: dict[int, Discovery] = {}

    def __len__(self) -> int:
        return len(self.contenders)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(ranks := range(len(self))[index], range):
            return tuple(self[rank] for rank in ranks)
        if ranks not in self._refined:
            with jax.core.eval_context():  # a forecast may ask for it within a trace
                self._refined[ranks] = self._discovery(self.contenders[ranks])
        return self._refined[ranks]

    def __repr__(self) -> str:
        return f"<{len(self)} candidates>"

    def _discovery(self, contender: Contender) -> Discovery:
        model = contender.model if contender.varying is None else contender.varying.model
        fit = jax.device_get(refine(model, self._data, **contender.options))
        shown = np.s_[:, : len(model.terms)]
        return Discovery(
            **vars(fit)
            | {"status": status_of(fit, contender, self._timed_out), "data": self._data},
            score=np.float64(contender.score),  # type: ignore[arg-type]
            probability=contender.probability[shown],  # type: ignore[arg-type]
            support=contender.support[shown],  # type: ignore[arg-type]
            timed_out=self._timed_out,
            _conserved=self._conserved,
            _contender=contender,
            _ranking=None,
        )


def is_from_trace(result: Discovery) -> bool:
    return result._contender is None


def reactions_in(result: Discovery) -> tuple[tuple[Reaction, float], ...]:
    """Return the reactions of the law, each with its probability."""
    return () if result._contender is None else result._contender.reactions


def law_of(result: Discovery) -> Model:
    """Return its model with a coefficient for each term, which that of a population lacks."""
    return result.model if result.population is None else result._contender.model  # pyright: ignore


def evidence_in(result: Discovery) -> dict[str, tuple[float, float]]:
    """Return the support and the probability of each random parameter's term."""
    if (own := result._contender) is None or own.varying is None:
        return {}
    return {
        x: (own.support.flat[k], own.probability.flat[k]) for x, k in own.varying.places.items()
    }


def conserved_in(result: Discovery) -> tuple[str, ...]:
    return result._conserved or ()


def contenders_in(result: Discovery) -> Sequence[Contender]:
    """Return what is known of the candidates without refining them."""
    return () if result._ranking is None else result._ranking.contenders


def rival_ranks(result: Discovery) -> list[int]:
    ranked = enumerate(contenders_in(result))
    return [rank for rank, x in ranked if rank and x.score < result.score + TIE]
