"""That the files of deploy/ agree with each other and with the agent. Docker, Grafana and systemd are not run."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import pytest
import yaml

from metercast.agent.config import load_config
from metercast.agent.service.shard_configs import shards_of

DEPLOY = Path(__file__).parents[2] / "deploy"
COMPOSE = (DEPLOY / "compose.yaml").read_text()
SERVICES = yaml.safe_load(COMPOSE)["services"]
REQUIRED = re.compile(r"\$\{(\w+):\?[^}]*}")


def make_env(folder):
    folder.mkdir(exist_ok=True)
    subprocess.run([shutil.copy(DEPLOY / "make-env.sh", folder)], check=True, capture_output=True)
    return dict(line.split("=") for line in (folder / ".env").read_text().splitlines())


def test_every_secret_is_required_random_private_and_kept(tmp_path):
    first, second = make_env(tmp_path / "first"), make_env(tmp_path / "second")
    assert first.keys() == set(REQUIRED.findall(COMPOSE))
    assert len({*first.values(), *second.values()}) == 2 * len(first)
    assert {len(value) for value in first.values()} == {32}
    assert (tmp_path / "first/.env").stat().st_mode & 0o077 == 0
    assert make_env(tmp_path / "first") == first
    for service in SERVICES.values():
        for name, value in service["environment"].items():
            assert not name.endswith(("PASSWORD", "TOKEN")) or REQUIRED.fullmatch(value), name


def test_ports_are_on_loopback_and_mounted_files_exist():
    for service in SERVICES.values():
        for port in service.get("ports", ()):
            assert re.match(r"127\.0\.0\.1:|\$\{\w+:-127\.0\.0\.1}:", port)
        for source, _, *mode in (volume.split(":") for volume in service["volumes"]):
            assert not source.startswith(".") or ((DEPLOY / source).exists() and mode == ["ro"]), source


@pytest.mark.parametrize("service", ["agent", "demo"])
def test_the_containers_config_loads_and_logs_in_to_the_stack(service, monkeypatch):
    for name, value in SERVICES[service]["environment"].items():
        monkeypatch.setenv(name, re.sub(r"\$\{\w+:-}", "", REQUIRED.sub(r"\1", value)))
    config, influxdb = load_config(DEPLOY / "metercast.toml"), SERVICES["influxdb"]["environment"]
    mqtt, store = config.mqtt.settings, config.influxdb.settings
    assert f"{mqtt.user}:${mqtt.password}" in (DEPLOY / "mosquitto/start.sh").read_text()
    assert f"user {mqtt.user}\n" in (DEPLOY / "mosquitto/acl").read_text()
    setup = [REQUIRED.sub(r"\1", influxdb[f"DOCKER_INFLUXDB_INIT_{name}"]) for name in ("ORG", "BUCKET", "ADMIN_TOKEN")]
    assert [store.org, store.bucket, store.token] == setup
    assert not config.open_meteo.sites


def test_the_dashboards_use_the_provisioned_data_source():
    (source,) = yaml.safe_load((DEPLOY / "grafana/provisioning/datasources/influxdb.yaml").read_text())["datasources"]
    assert source["secureJsonData"]["password"].removeprefix("$") in SERVICES["grafana"]["environment"]
    boards = [json.loads(file.read_text()) for file in (DEPLOY / "grafana/dashboards").iterdir()]
    users = [item for board in boards for item in (*board["panels"], *board["templating"]["list"])]
    assert {item["datasource"]["uid"] for item in users} == {source["uid"]}


def test_the_units_config_keeps_its_state_where_the_unit_may_write():
    folder = re.search(r"StateDirectory=(\w+)", (DEPLOY / "systemd/metercast.service").read_text())[1]
    assert load_config(DEPLOY / "systemd/metercast.toml").state_dir == Path("/var/lib", folder)


def test_the_stateful_set_has_a_pod_and_a_volume_for_each_shard(tmp_path, monkeypatch):
    files, _, stateful = yaml.safe_load_all((DEPLOY / "kubernetes/metercast.yaml").read_text())
    (tmp_path / "metercast.toml").write_text(files["data"]["metercast.toml"])
    monkeypatch.setenv("METERCAST_WEB__TOKEN", "secret")
    config, spec = load_config(tmp_path / "metercast.toml"), stateful["spec"]
    (container,) = spec["template"]["spec"]["containers"]
    assert container["args"][-1] == f"$(SHARD)/{spec['replicas']}"
    assert len(shards_of(config, config.shards)) == spec["replicas"]
    assert config.web.address[1] == container["ports"][0]["containerPort"]
    mounts = {mount["name"]: mount["mountPath"] for mount in container["volumeMounts"]}
    state_dir = mounts[spec["volumeClaimTemplates"][0]["metadata"]["name"]]
    assert f"METERCAST_STATE_DIR={state_dir}\n" in (DEPLOY / "Dockerfile").read_text()
