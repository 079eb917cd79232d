"""The files in docker/ and deploy/ agree with the service, and with each other."""

import json
import re
import shlex
import socket
import subprocess
import sys
import tomllib
from pathlib import Path

import httpx
import pytest
import typer.main
import yaml
from prometheus_client.parser import text_string_to_metric_families

from gridkeel_drivers.wiring import load_wiring
from gridkeel_service.cli import app
from tests.running import started

ROOT = Path(__file__).parents[1]
DOCKER, DEPLOY = ROOT / "docker", ROOT / "deploy"
WORKSHOP = DEPLOY / "kubernetes/sites/workshop"


def loaded(path):
    return yaml.safe_load(path.read_text())


COMPOSE = loaded(DOCKER / "compose.yaml")["services"]
(CONTAINER,) = loaded(DEPLOY / "kubernetes/base/deployment.yaml")["spec"]["template"]["spec"]["containers"]
RULES = loaded(DEPLOY / "prometheus/alerts.yml")["groups"][0]["rules"]
DASHBOARD = json.loads((DEPLOY / "grafana/gridkeel.json").read_text())
PANELS = [target["expr"] for panel in DASHBOARD["panels"] for target in panel["targets"]]
UNIT = (DEPLOY / "systemd/gridkeel.service").read_text()
COMMANDS = {
    "image": json.loads(re.findall(r"^CMD (.*)", (DOCKER / "Dockerfile").read_text(), re.MULTILINE)[0]),
    "compose plant": COMPOSE["plant"]["command"],
    "compose service": COMPOSE["service"]["command"],
    "kubernetes": CONTAINER["args"],
    "systemd": shlex.split(re.findall(r"ExecStart=\S+ (.*) \$GRIDKEEL_OPTIONS", UNIT)[0]),
}


@pytest.fixture(scope="module")
def service():
    """The example site, on a simulated plant."""
    with started("demo", WORKSHOP / "site.toml", "--port", 0, "--period", 0.2) as demo, demo.client() as client:
        demo.next("cycle", lambda cycle: cycle["applied"])
        yield client


def health_check(url):
    return subprocess.run([sys.executable, "-I", DOCKER / "healthcheck.py", url], capture_output=True, text=True)


@pytest.mark.long
def test_rules_and_panels_use_metrics_that_exist_and_probes_are_answered(service):
    labels = {}
    for family in text_string_to_metric_families(service.get("/metrics").text):
        for sample in family.samples:
            labels[sample.name] = {*sample.labels, "job", "instance", "site"}
    queries = [*(rule["expr"] for rule in RULES), *PANELS, *(own["query"] for own in DASHBOARD["templating"]["list"])]
    prefixes = "gridkeel|process" if sys.platform == "linux" else "gridkeel"
    used = re.findall(rf"\b((?:{prefixes})_\w+)(\{{.*?\}})?", "\n".join(queries))
    assert len(used) > len(PANELS)
    for name, selector in used:
        assert set(re.findall(r"(\w+)=", selector)) <= labels[name], name

    for probe in ("startupProbe", "livenessProbe", "readinessProbe"):
        without_token = httpx.get(service.base_url.join(CONTAINER[probe]["httpGet"]["path"]), trust_env=False)
        assert without_token.status_code == 200
    assert health_check(str(service.base_url.join("/healthz"))).returncode == 0
    assert "401" in health_check(str(service.base_url.join("/metrics"))).stderr


def test_the_health_check_fails_when_nothing_listens():
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        done = health_check(f"http://127.0.0.1:{held.getsockname()[1]}/healthz")
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)


def test_each_alert_fires_when_it_should(program):
    cases = DEPLOY / "prometheus/alerts.test.yml"
    done = subprocess.run([program("promtool"), "test", "rules", cases], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert set(re.findall(r'alertname="(\w+)"', cases.read_text())) == {rule["alert"] for rule in RULES}


def test_prometheus_can_parse_each_panel(program, tmp_path):
    rules = [{"record": f"panel{k}", "expr": expr.replace("$__rate_interval", "1m")} for k, expr in enumerate(PANELS)]
    (tmp_path / "panels.yml").write_text(yaml.safe_dump({"groups": [{"name": "panels", "rules": rules}]}))
    done = subprocess.run([program("promtool"), "check", "rules", tmp_path / "panels.yml"], capture_output=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_parses_and_leaves_the_mode_to_the_operator(name):
    verb, *arguments = COMMANDS[name]
    given = typer.main.get_command(app).commands[verb].make_context(verb, arguments).params
    assert given["as_json"]
    assert given.get("mode") is None


def test_compose_publishes_on_loopback_and_has_no_default_secret():
    ports = [port for own in COMPOSE.values() for port in own.get("ports", [])]
    assert {port.partition(":")[0] for port in ports} == {"127.0.0.1"}
    environment = [pair for own in COMPOSE.values() for pair in own.get("environment", {}).items()]
    secrets = [value for name, value in environment if name.endswith(("PASSWORD", "TOKEN", "DATABASE_URL"))]
    assert secrets
    assert all(re.search(r"\$\{\w+:\?", value) for value in secrets)


def test_a_pod_with_no_database_does_not_start(program):
    shell, *rest = CONTAINER["command"]
    done = subprocess.run([program(shell), *rest, "--help"], env={"GRIDKEEL_DATABASE_URL": ""}, capture_output=True)
    assert done.returncode
    assert b"a pair needs PostgreSQL" in done.stderr


def test_the_example_sites_policy_lets_it_reach_its_devices():
    allowed = {
        (peer["ipBlock"]["cidr"], port["port"])
        for rule in loaded(WORKSHOP / "egress.yaml")["spec"]["egress"]
        for peer in rule["to"]
        for port in rule["ports"]
    }
    assert {(f"{device.host}/32", device.port) for device in load_wiring(WORKSHOP / "site.toml").devices} < allowed


def test_the_images_tag_is_this_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert {COMPOSE["service"]["image"], CONTAINER["image"]} == {f"gridkeel:{version}"}
    assert loaded(WORKSHOP / "kustomization.yaml")["images"][0]["newTag"] == version
