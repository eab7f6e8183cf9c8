"""Between the noise models that `refine` takes by name, and the shapes that the search fits."""

import math
from collections.abc import Sequence

import numpy as np

from .._problem.continuous import Normal, StudentT
from .._problem.noise_models import NoiseModel, name_of
from .._search.noise import ALL_SHAPES, Choices, Shape
from .._search.recording import Recording


def choices_for(models: Sequence[NoiseModel] | None, data: Recording) -> Choices:
    """Return the shapes that come near these models, or with None, all shapes."""
    pattern = None
    shapes = [ALL_SHAPES] * len(data.scale) if models is None else map(_near, models, data.scale)
    if data.sigma is not None:
        is_share = [x.distribution.is_positive for x in models] if models else False
        sigma = np.where(data.sigma > 0, data.sigma * np.where(is_share, data.ys, 1), data.scale)
        pattern = (sigma / data.scale) ** 2
        shapes = [tuple(dict.fromkeys(Shape(x.is_robust) for x in own)) for own in shapes]
    elif models and models[0].pooled:
        pattern = np.broadcast_to(data.scale**-2, data.ys.shape)
    return Choices(tuple(shapes), pattern)


def name_for(shape: Shape) -> str:
    distribution = StudentT() if shape.is_robust else Normal()
    return name_of(NoiseModel(distribution, combined=shape.onset < math.inf, per_run=shape.by_run))


def _near(model: NoiseModel, scale: float) -> tuple[Shape, ...]:
    """The search takes counts and log-normal values for normal ones of like variance."""
    kind = model.distribution
    counted = (Shape(onset=1 / scale, power=1),) * kind.is_count
    grows = model.relative or model.combined or kind.is_positive
    suits = lambda x: (
        (x.is_robust, x.by_run, x.onset < math.inf)
        == (
            kind.has_heavy_tails,
            model.per_run,
            grows,
        )
    )
    return counted + tuple(filter(suits, ALL_SHAPES)) * kind.has_spread
