import pytest
from agents import feed, query
from hypothesis import given, settings
from hypothesis import strategies as st
from paho.mqtt.client import topic_matches_sub
from sharded import SITES, split, traffic, whole

from metercast.agent.config.dealing import parse_shard
from metercast.agent.service.connection import topics_of
from metercast.agent.service.shard_configs import shards_of
from metercast.connectors.domain.errors import InputError

NAMES = st.sampled_from(["a", "b", "c", "d", "default"])


def copies(config, topic):
    return sum(topic_matches_sub(pattern, topic) for pattern in topics_of(config))


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(NAMES, min_size=2, unique=True), st.lists(NAMES, min_size=1, max_size=3), st.integers(2, 5))
def test_a_meter_of_a_listed_site_has_one_shard_which_gets_each_message_once(sites, levels, count):
    meter, configs = "/".join(levels), split(whole("state", sites=sites), min(count, len(sites)))
    owners = [config for config in configs if config.shard.has(meter)]
    assert len(owners) == (levels[0] in sites or (len(levels) == 1 and "default" in sites))
    for config in configs:
        if config in owners:
            assert copies(config, f"metercast/in/{meter}") == copies(config, f"metercast/weather/{meter}") == 1
            assert config.shard.has(levels[0])
        elif len(levels) > 1:
            assert not copies(config, f"metercast/in/{meter}")
        assert copies(config, "metercast/weather/default") == 1


def test_a_wildcard_that_names_the_site_is_narrowed_to_the_shards_own():
    meters = [
        {"id": "b/pump", "channels": [{"topic": "pump"}]},
        {"id": "{2}/{1}", "channels": [{"topic": "plant/+/+/power"}]},
        {"id": "{1}", "channels": [{"topic": "tree/#"}]},
        {"id": "{1}/plug", "device": "tasmota", "topic": "+"},
    ]
    first, second = split(whole("state", meters=meters, sites=["a", "b"]), 2)
    for own, other in (("plant/x/a/power", "plant/a/b/power"), ("tree/a/x", "tree/b/x"), ("tele/a/SENSOR", "pump")):
        assert (copies(first, own), copies(first, other), copies(second, own), copies(second, other)) == (1, 0, 0, 1)


def test_a_shard_meters_only_its_own_sites_whatever_reaches_it(tmp_path):
    config = split(whole(tmp_path), 2)[1]
    feed(config, [*traffic(0, 3), ("metercast/in/a/power", b"nonsense")])
    assert query(config.state_dir, "SELECT DISTINCT meter FROM load ORDER BY 1") == [
        (name,) for name in ("b", "b/counter", "b/power", "house")
    ]
    assert query(config.state_dir, "SELECT DISTINCT site FROM weather") == [("b",)]
    assert not query(config.state_dir, "SELECT * FROM meter_rejections")


def test_a_site_may_be_added_at_the_end_but_not_moved(tmp_path):
    feed(split(whole(tmp_path), 2)[0], traffic(0, 2))
    feed(split(whole(tmp_path, sites=[*SITES, "e"]), 2)[0], [])
    with pytest.raises(InputError, match=r"'a', 'b'.* would move .*reshard 2"):
        feed(split(whole(tmp_path, sites=["e", *SITES]), 2)[0], [])


@pytest.mark.parametrize(("before", "after", "words"), [(1, 2, "reshard 2"), (2, 3, "reshard 3"), (2, 1, "I/2")])
def test_a_state_for_another_number_of_shards_is_refused(tmp_path, before, after, words):
    feed(split(whole(tmp_path), before)[0], [])
    files = sorted(tmp_path.rglob("*"))
    with pytest.raises(InputError, match=words):
        feed(split(whole(tmp_path), after)[0], [])
    assert sorted(tmp_path.rglob("*")) == files


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"sites": []}, "list of all sites"),
        ({"sites": ["a"]}, "at least as many sites"),
        ({"meters": [{"id": "z/pump"}]}, "add 'z'"),
        ({"zones": [{"id": "a/room", "plugs": ["b/desk"]}]}, "must all be in its site"),
        ({"mqtt": {"embedded": True}}, "Mosquitto"),
    ],
)
def test_a_config_that_cannot_be_split_is_refused_with_the_reason(settings, words):
    with pytest.raises(InputError, match=words):
        shards_of(whole("state", **settings), 2)


@pytest.mark.parametrize("text", ["2/2", "1", "-1/2", "0/0", "a/b", "0/99999"])
def test_a_bad_shard_is_refused(text):
    with pytest.raises(InputError, match="--shard"):
        parse_shard(text)
