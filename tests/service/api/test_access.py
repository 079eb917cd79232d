"""Who may do what, over real sockets."""

import asyncio
import ipaddress
import json
import sqlite3
import ssl
from contextlib import asynccontextmanager, closing
from datetime import UTC, datetime, timedelta
from unittest.mock import AsyncMock, Mock

import httpx
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from fastapi.routing import iter_route_contexts
from typer.testing import CliRunner

from gridkeel.errors import GridkeelError
from gridkeel_hil.events.targets import Targets
from gridkeel_service.api import access, create_app, live
from gridkeel_service.api.server import Tls, listen, serve_api
from gridkeel_service.cli import tokens
from gridkeel_service.demo import DemoPlant
from gridkeel_service.store import file_name
from gridkeel_service.store.tokens import digest_of
from tests.running import on_bench, run, started
from tests.sites import example, written

TOKEN = "s3cret"
OPEN, POLLER, VIEWER, OPERATOR, BOX = (
    {None, "controller", "viewer", "operator"},
    {"controller", "viewer", "operator"},
    {"viewer", "operator"},
    {"operator"},
    set(),
)
# Who is let in, and what they get.
ROUTES = {
    "GET /": (OPEN, 200),
    "GET /console/{name}": (OPEN, 404),
    "GET /docs": (OPEN, 200),
    "GET /docs/oauth2-redirect": (OPEN, 200),
    "GET /static-offline-docs/{path}": (OPEN, 200),
    "GET /openapi.json": (OPEN, 200),
    "HEAD /openapi.json": (OPEN, 200),
    "GET /healthz": (OPEN, 200),
    "GET /readyz": (OPEN, 200),
    "GET /metrics": (VIEWER, 200),
    "GET /api/v1/units/{name}/setpoint": (POLLER, 200),
    "GET /api/v1/boxes/{name}/order": (BOX, None),
    "POST /api/v1/boxes/{name}/report": (BOX, None),
    **{
        f"GET /api/v1/{path}": (VIEWER, 200)
        for path in (
            *("me", "site", "state", "events", "measurements", "alarms", "history", "history.csv", "trends"),
            *("dispatches", "dispatches/latest", "dispatches/{id}", "dispatches/{id}/inputs"),
            *("alarm-log", "alarm-log.csv", "audit", "audit.csv"),
        )
    },
    "GET /api/v1/plan": (VIEWER, 404),
    "POST /api/v1/what-if": (VIEWER, 422),
    "PUT /api/v1/mode": (OPERATOR, 200),
    "POST /api/v1/dispatches": (OPERATOR, 200),
    "POST /api/v1/dispatches/{id}/approval": (OPERATOR, 409),
    "PUT /api/v1/overrides/{unit}": (OPERATOR, 200),
    "DELETE /api/v1/overrides/{unit}": (OPERATOR, 204),
    "POST /api/v1/alarm-log/{id}/acknowledgement": (OPERATOR, 404),
    "POST /api/v1/site/reload": (OPERATOR, 422),
    "POST /api/v1/designs": (OPERATOR, 404),
    "PUT /api/v1/forecast": (OPERATOR, 404),
    "GET /api/v1/demo/disturbances": (OPERATOR, 200),
    "POST /api/v1/demo/disturbances": (OPERATOR, 204),
}
BODIES = {
    "PUT /api/v1/mode": {"mode": "automatic"},
    "PUT /api/v1/overrides/{unit}": {"limits": {"p_max_kw": 38}, "reason": "a hot day", "expires_in_s": 60},
    "POST /api/v1/what-if": {"trip": ["dg9"]},
    "POST /api/v1/demo/disturbances": {"kind": "restore"},
}


def bearer(token):
    return {"Authorization": f"Bearer {token}"} if token else {}


def obedient_demo(wiring):
    demo = DemoPlant(0, Targets(wiring).offered, Mock())
    demo.disturb = AsyncMock()
    return demo


@asynccontextmanager
async def served(bench, demo=None):
    """A client with the operator's token."""
    with listen("127.0.0.1", 0) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        async with (
            serve_api(bench.service, listener, TOKEN, demo=demo),
            httpx.AsyncClient(base_url=url, headers=bearer(TOKEN), trust_env=False, timeout=60) as client,
        ):
            yield client


def unlimited(monkeypatch):
    for name in "COMMANDS", "STUDIES", "FAILURES":
        monkeypatch.setattr(access, name, access.Rate(name, 1e9, 1e9))


async def status(client, route, headers, method=None):
    own, path = route.split()
    path = path.format(id=1, name="dg1", unit="dg1", path="swagger-ui.css")
    request = client.build_request(method or own, path, params={"signal": "dg1.p_kw"}, json=BODIES.get(route))
    del request.headers["Authorization"]
    request.headers.update(headers)
    response = await client.send(request, stream=True)
    await (response.aclose() if path.endswith("/events") else response.aread())
    return response.status_code


def dump(bench):
    with closing(sqlite3.connect(bench.service.store.path)) as connection:
        return list(connection.iterdump())


def test_every_route_admits_only_the_roles_that_it_should(tmp_path, monkeypatch):
    unlimited(monkeypatch)

    async def scenario(bench):
        store = bench.service.store
        secrets = {None: None} | {role: store.tokens.add(role, role, ["dg1"], "test") for role in sorted(POLLER)}
        demo = obedient_demo(bench.wiring)
        routes = iter_route_contexts(create_app(bench.service, Mock(), Mock(), demo, Mock()).routes)
        assert {f"{method} {r.path_format}" for r in routes for method in r.methods or ["GET"]} == set(ROUTES)
        await bench.settle(1)
        (tmp_path / "site.toml").write_text("spoilt", encoding="utf-8")
        before, operator = dump(bench), bearer(secrets["operator"])
        bench.received.clear()
        async with served(bench, demo) as client:
            for route, (roles, _) in ROUTES.items():
                for role in OPEN - roles:
                    expected = 403 if role and roles else 401
                    assert await status(client, route, bearer(secrets[role])) == expected, (route, role)
                for wrong in ("Bearer s3cre", f"Basic {TOKEN}", f"Bearer {digest_of(TOKEN)}") if roles != OPEN else ():
                    assert await status(client, route, {"Authorization": wrong}) == 401, route
                if route.startswith(("GET", "HEAD")):
                    for role in roles:
                        assert await status(client, route, bearer(secrets[role])) == ROUTES[route][1], (route, role)
                    continue
                if f"GET {route.split()[1]}" not in ROUTES:
                    assert await status(client, route, operator, "GET") == 405, route
                for foreign in (
                    {"Origin": "http://127.0.0.1:1"},
                    {"Origin": "null"},
                    {"Origin": "http://["},
                    {"Sec-Fetch-Site": "cross-site"},
                    {"Sec-Fetch-Site": "same-site"},
                ):
                    assert await status(client, route, operator | foreign) == 403, (route, foreign)
            other = await client.get("/api/v1/units/dg2/setpoint", headers=bearer(secrets["controller"]))
            assert other.status_code == 403
            assert (await client.get("/api/v1/me", headers={"Authorization": b"Bearer \xe9"})).status_code == 401
            asked = await client.options("/api/v1/mode", headers={"Origin": "http://127.0.0.1:1"})
            assert "access-control-allow-origin" not in asked.headers
            assert (dump(bench), bench.received, demo.disturb.await_count) == (before, [], 0)

            own = {"Origin": str(client.base_url).rstrip("/")}
            for route, (roles, expected) in ROUTES.items():
                for role in roles if not route.startswith(("GET", "HEAD")) else ():
                    assert await status(client, route, bearer(secrets[role]) | own) == expected, (route, role)
            trail = [
                (e["action"], e["refused"])
                for e in (await client.get("/api/v1/audit")).json()
                if e["actor"] == "operator"
            ]
            assert trail[::-1] == [
                ("mode", False),
                ("dispatch", False),
                ("approve", True),
                ("override", False),
                ("override-end", False),
                ("reload", True),
                ("disturb", False),
            ]

    on_bench(tmp_path, example("four-bus"), scenario)


def test_oversized_requests_are_refused(tmp_path):
    async def scenario(bench):
        async def in_chunks():
            for _ in range(65):
                yield b" " * 1024

        async with served(bench) as client:
            client.headers["Content-Type"] = "application/json"
            largest = b'{"mode": "hold"}'.ljust(65_536)
            for body, code in (largest + b" ", 413), (in_chunks(), 413), (b"[" * 60_000, 400), (b"\xff{", 400):
                assert (await client.put("/api/v1/mode", content=body)).status_code == code
            assert bench.service.controls.mode == "automatic"
            for _ in range(2):  # the count starts afresh on a connection that is kept alive
                assert (await client.put("/api/v1/mode", content=largest)).status_code == 200
            reader, writer = await asyncio.open_connection("127.0.0.1", client.base_url.port)
            writer.write(b"GET /healthz HTTP/1.1\r\nX-Long: ".ljust(65_537, b"x"))
            assert b"at most 64 KiB" in await asyncio.wait_for(reader.read(), 30)
            writer.close()

    on_bench(tmp_path, example("four-bus"), scenario)


def test_requests_past_a_rate_limit_are_refused(tmp_path, monkeypatch):
    clock = Mock(return_value=0.0)
    monkeypatch.setattr(access, "monotonic", clock)
    monkeypatch.setattr(live, "MOST_STREAMS", 1)

    async def scenario(bench):
        other = bearer(bench.service.store.tokens.add("other", "operator", [], "test"))
        async with served(bench) as client:
            for method, path, headers, usual, burst, per_s in (
                ("POST", "/api/v1/designs", {}, 404, 30, 5),
                ("GET", "/api/v1/audit?limit=1", {}, 200, 100, 20),
                ("GET", "/api/v1/me", bearer("wrong"), 401, 100, 10),
            ):
                for allowed in burst, per_s:
                    answers = [await client.request(method, path, headers=headers) for _ in range(allowed + 1)]
                    assert [answer.status_code for answer in answers] == [usual] * allowed + [429]
                    assert answers[-1].headers["Retry-After"] == "1"
                    assert (await client.request(method, path, headers=other)).status_code not in (401, 429)
                    clock.return_value += 1
            async with client.stream("GET", "/api/v1/events") as stream:
                lines = stream.aiter_lines()
                assert await anext(lines) == "event: state"
                assert (await client.get("/api/v1/events")).status_code == 429

    on_bench(tmp_path, example("four-bus"), scenario)


def certificate(folder, name, password=None):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    subject, pem = x509.Name.from_rfc4514_string("CN=bench"), serialization.Encoding.PEM
    signed = (
        x509.CertificateBuilder(subject, subject, key.public_key(), 1, now - timedelta(1), now + timedelta(1))
        .add_extension(x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]), False)
        .sign(key, hashes.SHA256())
    )
    lock = serialization.BestAvailableEncryption(password) if password else serialization.NoEncryption()
    tls = Tls(folder / f"{name}.crt", folder / f"{name}.key")
    tls.certificate.write_bytes(signed.public_bytes(pem))
    tls.key.write_bytes(key.private_bytes(pem, serialization.PrivateFormat.PKCS8, lock))
    return tls


def test_unusable_tls_files_are_refused(tmp_path):
    good, other, locked = certificate(tmp_path, "a"), certificate(tmp_path, "b"), certificate(tmp_path, "c", b"pw")
    both = tmp_path / "both.pem"
    both.write_bytes(good.certificate.read_bytes() + good.key.read_bytes())
    Tls(both, None).check()
    for bad in locked, Tls(good.certificate, other.key), Tls(good.certificate, None), Tls(good.key, good.certificate):
        with pytest.raises(GridkeelError, match="PEM files that belong together"):
            bad.check()
    with pytest.raises(GridkeelError, match=r"none\.crt.*No such file"):
        Tls(tmp_path / "none.crt", good.key).check()


@pytest.mark.long
def test_the_token_command_grants_and_revokes_access_to_a_service_with_tls(tmp_path, monkeypatch):
    monkeypatch.setenv("GRIDKEEL_DATA_DIR", str(tmp_path))
    tls = certificate(tmp_path, "bench")

    def session(plant_port):
        site, flags = tmp_path / "site.toml", ["--tls-cert", tls.certificate, "--tls-key", tls.key]
        with started("serve", site, "--port", 0, "--plant-port", plant_port, *flags, GRIDKEEL_DATA_DIR=tmp_path) as own:
            url = own.next("listening")["url"]
            secret = run("token", "add", site, "ana").stdout.strip()
            trusting = ssl.create_default_context(cafile=tls.certificate)
            with httpx.Client(base_url=url, headers=bearer(secret), verify=trusting, trust_env=False) as client:
                while (me := client.get("/api/v1/me")).status_code != 200:
                    own.next("cycle")
                assert me.json() == {"name": "ana", "role": "viewer", "units": []}
                with client.stream("GET", "/api/v1/events", timeout=60) as stream:
                    lines = stream.iter_lines()
                    assert next(lines) == "event: state"
                    assert json.loads(next(lines).removeprefix("data: "))["mode"] == "advise"
                    assert run("token", "revoke", site, "ana").returncode == 0
                    assert list(lines)[-1] == ""  # it ends, and after a whole event
                assert client.get("/api/v1/me").status_code == 401
            with pytest.raises(httpx.ConnectError, match="CERTIFICATE_VERIFY_FAILED"):
                httpx.get(f"{url}/healthz", trust_env=False)
            with pytest.raises(httpx.TransportError):
                httpx.get(f"{url.replace('https', 'http')}/healthz", trust_env=False)
            (listed,) = json.loads(CliRunner().invoke(tokens.app, ["list", str(site), "--json"]).stdout)
            assert set(listed) == {"name", "role", "units", "made", "revoked"}
            assert listed["revoked"] > listed["made"]
            stored = b"".join(path.read_bytes() for path in tmp_path.glob(f"{file_name('four-bus')}*"))
            assert digest_of(secret).encode() in stored
            assert secret[3:].encode() not in stored

    on_bench(tmp_path, example("four-bus"), lambda bench: asyncio.to_thread(session, bench.port))


def test_the_token_command_refuses_bad_input(tmp_path, monkeypatch):
    monkeypatch.setenv("GRIDKEEL_DATA_DIR", str(tmp_path))
    site = str(written(tmp_path, example("four-bus")))

    def token(verb, *words):
        return CliRunner().invoke(tokens.app, [verb, site, *words], catch_exceptions=False).stdout

    assert "no tokens yet" in token("list")
    assert token("add", "box1", "--role", "controller", "--unit", "dg1", "--unit", "dg2").startswith("gk_")
    assert "dg1, dg2" in token("list")
    token("revoke", "box1")
    for words, why in (
        (["add", "box1"], "is or was"),
        (["add", "gridkeel"], "cannot name"),
        (["add", "shell:root"], "cannot name"),
        (["add", "ana\n"], "cannot name"),
        (["add", "box2", "--role", "controller"], "go together"),
        (["add", "box2", "--unit", "dg1"], "go together"),
        (["add", "box2", "--role", "controller", "--unit", "dg11"], 'did you mean "dg1"'),
        (["revoke", "box1"], "no valid token"),
    ):
        with pytest.raises(GridkeelError, match=why):
            token(*words)
