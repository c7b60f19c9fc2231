"""A program that was written against a release keeps working."""

from pathlib import Path

import surface

RELEASED = set(Path(__file__).with_name("surface.txt").read_text().splitlines())


def test_every_released_name_still_works(tmp_path, mosquitto, influxdb):
    today = {*surface.of_the_package(), *surface.of_a_running_agent(tmp_path / "agent", mosquitto, influxdb)}
    assert len(RELEASED) > 1000
    assert sorted(RELEASED - today) == []
