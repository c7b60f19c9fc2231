"""Random search."""

import math

import numpy as np

from .base import Proposals, Space, points_at

_BATCH = 10


def uniform(space: Space, draws: np.random.Generator) -> Proposals:
    """It ends only when it has drawn every point."""
    seen: set[tuple[object, ...]] = set()
    while len(seen) < math.prod(len(set(values)) for values in space.values()):
        points = points_at(space, draws.uniform(-1, 1, (_BATCH, len(space))))
        seen.update(tuple(point.values()) for point in points)
        yield points
