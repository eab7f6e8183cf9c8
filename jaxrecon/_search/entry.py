"""From data to a search, and from a trial to the model that it stands for."""

import functools
import math
import time
from typing import NamedTuple

import diffrax

from .._data.stacking import Data, as_list, check_plain, component_names, input_names
from .._discovery.offer import Question
from .._model.ansatz import Polynomial
from .._model.model import Model
from .._problem.noise_models import read_noise
from .._system.expression import Number, Symbol, substitute, to_text
from .candidate import factors_of
from .fit import Trial
from .frame import Frame
from .grammar import term_expression
from .queue import Search
from .recording import Recording

_MOST_HIDDEN = 3


class Found(NamedTuple):
    frame: Frame  # without hidden components
    names: tuple[str, ...]
    inputs: tuple[str, ...]
    trials: list[Trial]  # the best first

    def equations(self, trial: Trial) -> dict[str, str]:
        """Return the right-hand sides as text, with the numbers written in."""
        (law, anchors, _), numbers = trial.candidate, trial.numbers
        names = [*self.names, *(f"z{k + 1}" for k in range(len(anchors)))]
        variables = [*names, *reversed(self.inputs), "t"]
        positive = [names[k] for k, x in enumerate(trial.states.T) if x.min() > 0.01 * x.max()]
        constants, values = {}, {}
        for k, factor in enumerate(factors_of(law)):
            constants[factor] = [f"{k} {j}" for j in range(len(factor.roles))]
            pairs = zip(constants[factor], numbers.constants[factor].tolist())
            values |= {Symbol(name): Number(value) for name, value in pairs}
        found: dict[str, list[str]] = {name: [] for name in names}
        for (row, term), value in (dict.fromkeys(anchors, 1) | dict(numbers.coefficients)).items():
            text = to_text(
                substitute(term_expression(term, variables, constants, positive), values)
            )
            found[names[row]].append(f"({value!r})*({text})")
        return {name: " + ".join(parts) or "0" for name, parts in found.items()}

    def model(self, trial: Trial) -> Model:
        return Model.from_equations(self.equations(trial))


def search(data: Data, degree: int | None = None, time_budget: float | None = None) -> Found:
    """Search the whole grammar with hidden components, or only the monomials up to `degree`."""
    deadline, items = time.monotonic() + (time_budget or math.inf), as_list(data, "discover")
    frames = functools.cache(functools.partial(Frame, recording_of(data), degree=degree))
    trials = Search(frames, _MOST_HIDDEN * (degree is None)).run(deadline)
    return Found(frames(0), component_names(items), input_names(items), trials)


def recording_of(data: Data) -> Recording:
    items = as_list(data, "discover")
    check_plain(items, "discover")
    noise = read_noise("component", component_names(items), items)
    knowledge = dict.fromkeys(["known", "parameters", "fixed", "bounds"])
    knowledge |= {"constraints": (), "conserved": ()}
    offer = Question(items, Polynomial(1), knowledge, noise, diffrax.Tsit5()).offer(0)
    return Recording.of(offer.problem.experiments, offer.smoothed, offer.problem.scale)
