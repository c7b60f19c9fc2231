from pathlib import Path

import pytest
from pydantic import BaseModel

from metercast.agent.config import Config, load_config
from metercast.agent.config.bounds import Limits, Retention
from metercast.agent.config.connections import InfluxConfig, MqttConfig, WebConfig
from metercast.connectors.domain.errors import InputError

EXAMPLE = """timezone = "Europe/Berlin"
step = "15m"
[mqtt]
url = "mqtt://127.0.0.1:1884"
[[meters]]
id = "küche"
channels = [{ topic = "wallbox/power", kind = "power", unit = "W", sign = -1 }]
"""


@pytest.fixture
def write(tmp_path):
    def write(content):
        path = tmp_path / "metercast.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


def test_without_a_file_every_key_has_its_default():
    config = load_config(None)
    assert (config.state_dir, config.clock, config.grace_s, config.influxdb) == (Path("state"), "wall", 60, None)
    assert (config.mqtt.url, config.web.address) == ("mqtt://127.0.0.1:1883", ("127.0.0.1", 8420))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_a_file_reads_the_same_however_it_was_saved(write, encoding, line_end):
    config = load_config(write(EXAMPLE.replace("\n", line_end).encode(encoding)))
    assert (config.step_s, config.meters[0].id) == (900, "küche")


def test_variables_override_the_file_and_flags_override_both(write, monkeypatch):
    monkeypatch.setenv("METERCAST_STEP", "30m")
    monkeypatch.setenv("METERCAST_GRACE", "5s")
    monkeypatch.setenv("METERCAST_MQTT__USER", "agent")
    monkeypatch.setenv("METERCAST_INFLUXDB__TOKEN", "0123")
    config = load_config(write(EXAMPLE), grace="7s", timezone=None)
    assert (config.step_s, config.grace_s, config.timezone) == (1800, 7, "Europe/Berlin")
    assert (config.mqtt.user, config.mqtt.url) == ("agent", "mqtt://127.0.0.1:1884")
    assert config.influxdb.token.get_secret_value() == "0123"


def test_paths_start_at_the_config_file_and_a_secret_may_be_one(write, tmp_path):
    (tmp_path / "password").write_bytes(b"sesame 1\r\n")
    config = load_config(write('[mqtt]\nuser = "agent"\npassword_file = "password"'))
    assert config.mqtt.settings.password == "sesame 1"
    assert config.state_dir == tmp_path / "state"


def test_a_password_in_the_url_is_used_and_never_shown(write):
    config = load_config(write('[mqtt]\nurl = "mqtt://agent:ses%40me@127.0.0.1"'))
    assert (config.mqtt.url, config.mqtt.settings.password) == ("mqtt://127.0.0.1", "ses@me")
    assert "ses" not in repr(config.mqtt) + repr(config.mqtt.settings) + config.mqtt.model_dump_json()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('timezon = "UTC"', "did you mean 'timezone'"),
        ('[mqtt]\npasword = "sesame"', "did you mean 'password'"),
        ('[mqtt]\npassword = "sesame"', "needs a user"),
        ('[mqtt]\nurl = "http://agent:sesame@127.0.0.1"', "mqtt.url"),
        ('[mqtt]\nurl = "agent:sesame@127.0.0.1"', "mqtt.url"),
        ('[mqtt]\nurl = "mqtt://127.0.0.1:sesame"', "bad host or port"),
        ('[mqtt]\nca_file = "ca.pem"', "does not use TLS"),
        ('[mqtt]\nuser = "a"\npassword_file = "absent"', "cannot read"),
        ('[influxdb]\ntoken = "sesame\\nX: 1"', "one line"),
        ('[influxdb]\ntoken = ["sesame"]', "influxdb.token"),
        ('[web]\nlisten = "8420"', "web.listen"),
        ("[mqtt]\npassword = sesame", "line 2"),
        ('state_dir = "~no-such-user/state"', "no home folder"),
        (b"# K\xfcche", "line 1: this is not UTF-8"),
        ("a = " + "[" * 5000, "not valid TOML"),
        (EXAMPLE + EXAMPLE[EXAMPLE.index("[[") :], "2 meters have the id"),
    ],
    ids=range(16),
)
def test_a_mistake_is_named_without_showing_a_secret(write, content, cause):
    with pytest.raises(InputError, match=cause) as raised:
        load_config(write(content))
    assert "sesame" not in str(raised.value)


def test_a_missing_file_is_an_error(tmp_path):
    with pytest.raises(InputError, match="cannot read the config"):
        load_config(tmp_path / "absent.toml")


@pytest.mark.parametrize("table", [Config, MqttConfig, InfluxConfig, WebConfig, Limits, Retention])
def test_every_key_is_described(table):
    keys = {name: field for name, field in table.model_fields.items() if not isinstance(field.default, BaseModel)}
    assert [name for name, field in keys.items() if not field.description] == []
