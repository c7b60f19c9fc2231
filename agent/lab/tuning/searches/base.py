"""What a search is."""

from collections.abc import Callable, Generator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Space = Mapping[str, Sequence[Any]]  # each dimension's values, in their natural order if they have one
Point = dict[str, Any]  # a dimension that it leaves out keeps its starting value
Positions = NDArray[np.float64]  # (member, dimension), from -1 to 1

# A search yields a batch of points and is sent their errors, which are infinite for those that failed. It may repeat
# a point. It depends on the generator and the errors alone, so that telling it the same errors again resumes it.
Proposals = Generator[list[Point], Sequence[float], None]
Search = Callable[[Space, np.random.Generator], Proposals]


def points_at(space: Space, positions: Positions) -> list[Point]:
    """Each of a dimension's values has an equal share of its axis."""
    sizes = np.array([len(values) for values in space.values()])
    rows = np.minimum((positions + 1) / 2 * sizes, sizes - 1).astype(int).tolist()
    return [{key: space[key][index] for key, index in zip(space, row, strict=True)} for row in rows]
