import numpy as np
from fleets import Run

SLOTS = 24 * 12


def office():
    """Simulated: people come at random. The first meter follows them an hour later, and the second ignores them."""
    rng = np.random.default_rng(0)
    people = rng.integers(0, 2, SLOTS) * 4.0
    loads = 3 + np.c_[0.5 * np.roll(people, 1), np.zeros(SLOTS)] + rng.normal(0, 0.1, (SLOTS, 2))
    return loads, np.c_[people, 420 + 100 * people, np.full(SLOTS, np.nan)]


def next_slots(loads, sensors):
    run = Run("auto", experts=("persistence", "profile"), leads=2)
    run.sensors = sensors
    return run.feed(loads)[:-1, :, 0, 0]


def test_auto_uses_the_sensors_only_where_they_help_and_goes_on_when_they_fail():
    loads, sensors = office()
    sensors[-24:] = np.nan
    sensing, blind = next_slots(loads, sensors), next_slots(loads, None)
    errors = [np.sqrt(np.square(kw - loads[1:])[-96:-24, 0].mean()) for kw in (sensing, blind)]
    assert errors[0] < 0.7 * errors[1]
    np.testing.assert_allclose(sensing[:, 1], blind[:, 1], atol=0.02)
    np.testing.assert_array_equal(sensing[-20:], blind[-20:])
