import contextlib
import math

import numpy as np
import pytest

from metercast.agent.lab.tuning.registry import SEARCHES
from metercast.agent.lab.tuning.searches.staged import staged
from metercast.agent.lab.tuning.searches.uniform import uniform

CUBE = dict.fromkeys("xyz", tuple(np.linspace(-1, 1, 2001).tolist()))


def sphere(z):
    return ((5.12 * z) ** 2).sum()


def rosenbrock(z):
    x = 2.048 * z + 1
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def rastrigin(z):
    x = 5.12 * z
    return (x * x + 10 - 10 * np.cos(2 * np.pi * x)).sum()


def ackley(z):
    x = 32.768 * z
    return 20 + np.e - 20 * np.exp(-0.2 * np.sqrt((x * x).mean())) - np.exp(np.cos(2 * np.pi * x).mean())


def run(search, space, error_of, seed=0, most=math.inf):
    """The points tried, and their errors."""
    proposals, points, errors = search(space, np.random.default_rng(seed)), [], []
    with contextlib.suppress(StopIteration):
        batch = next(proposals)
        while len(points) < most:
            points += batch
            errors += [error_of(point) for point in batch]
            batch = proposals.send(errors[-len(batch) :])
    return points, errors


def contest(name, function, seeds):
    """(seed, [the swarm's least error, random search's]), with the optimum well away from the middle."""
    least = []
    for seed in seeds:
        draws = np.random.default_rng([1, seed])
        optimum = draws.uniform(0.3, 0.7, 3) * draws.choice([-1, 1], 3)

        def error_of(point, optimum=optimum):
            return function(np.array(list(point.values())) - optimum)

        swarm = run(SEARCHES[name][0], CUBE, error_of, seed)[1]
        chance = run(uniform, CUBE, error_of, seed, len(swarm))[1]
        assert len(chance) == len(swarm) == {"whale": 150, "sparrow": 250}[name]
        least.append((min(swarm), min(chance)))
    return np.array(least)


@pytest.mark.parametrize("function", [sphere, rosenbrock, rastrigin, ackley])
@pytest.mark.parametrize("name", ["whale", "sparrow"])
def test_a_swarm_beats_random_search_at_an_equal_budget(name, function):
    swarm, chance = contest(name, function, range(11)).T
    assert np.median(swarm) < np.median(chance)
    assert (swarm < chance).sum() > len(swarm) / 2


@pytest.mark.parametrize("name", SEARCHES)
def test_a_search_repeats_with_its_seed_and_stays_in_the_space_when_trials_fail(name):
    space, search = {"a": range(9), "b": range(-4, 3)}, SEARCHES[name][0]
    for error_of in (lambda point: math.inf, lambda point: math.inf if point.get("a", 0) % 2 else point.get("b", 0)):
        with np.errstate(all="raise", under="ignore"):
            points = run(search, space, error_of)[0]
        assert points == run(search, space, error_of)[0]
        assert all(value in space[key] for point in points for key, value in point.items())
    assert (points == run(search, space, error_of, seed=1)[0]) == (name == "staged")


def test_staged_fixes_the_best_of_each_stage_and_tries_epochs_with_batch_sizes():
    space = {"rate": (1, 2, 3), "epochs": (1, 2), "batch_size": (1, 2), "optimizer": (1, 2), "units": (1, 2)}

    def error_of(point):
        pair = point.get("epochs"), point.get("batch_size")
        return abs(point.get("rate", 0) - 2) + (pair != (2, 1)) - point.get("units", 0)

    points, errors = run(staged, space, error_of)
    assert len(points) == 4 + 5 + 3 + 3
    assert all(point["rate"] == 2 for point in points[4:])
    assert all((point["epochs"], point["batch_size"]) == (2, 1) for point in points[9:])
    # No optimizer was better than the one it started with, so that stays.
    assert points[np.argmin(errors)] == {"rate": 2, "epochs": 2, "batch_size": 1, "units": 2}


def test_random_search_ends_when_it_has_drawn_every_point():
    points = run(uniform, {"a": "pqr", "b": range(7)}, lambda point: 0, most=10_000)[0]
    assert len({tuple(point.values()) for point in points}) == 21
    assert len(points) < 10_000
