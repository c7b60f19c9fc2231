"""Who may write, and what is refused before it reaches the agent."""

import hashlib
from contextlib import closing
from dataclasses import replace

import httpx
import pytest
from pages import serving

from metercast.agent import InputError
from metercast.agent.config import load_config
from metercast.connectors.web import tokens
from metercast.connectors.web.context import Context, Vitals
from metercast.connectors.web.document import uplot
from metercast.connectors.web.server import WebServer, agent_app

EVENT = {"kind": "away", "start": "2026-03-02T10:00Z", "end": "2026-03-02T12:00Z"}
WRITER = {"Authorization": "Bearer write"}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("state")) as site:
        site.close_hours([0], ["house"])
        site.told = []

        def tell(events):
            site.told += events
            return ["it is full"] * (events[0].id == "refused")

        context = Context(
            site.store.database.folder, lambda: Vitals("ok", True, 0, {}), "read", write_token="write", tell=tell
        )
        site.context = context
        site.writable = WebServer("127.0.0.1", 0, lambda: agent_app(context))
        site.writable.start()
        yield site
        site.writable.stop()


@pytest.fixture(scope="module")
def shared_client(site):
    with closing(httpx.Client(base_url=site.writable.url, trust_env=False, verify=False)) as client:
        yield client


@pytest.fixture
def client(site, shared_client):
    site.told.clear()
    shared_client.cookies.clear()
    return shared_client


def test_without_a_token_for_writing_nothing_writes(site, client):
    answer = client.post(f"{site.url}/api/v1/events?meter=house", json=EVENT, headers=WRITER)
    assert (answer.status_code, "set web.write_token" in answer.text) == (403, True)


@pytest.mark.parametrize(
    ("headers", "body", "code", "cause"),
    [
        ({}, EVENT, 401, "web.token"),
        ({"Authorization": "Bearer read"}, EVENT, 403, "needs web.write_token"),
        (WRITER | {"Sec-Fetch-Site": "cross-site"}, EVENT, 403, "another site"),
        (WRITER | {"Sec-Fetch-Site": "same-site"}, EVENT, 403, "another site"),
        (WRITER | {"Content-Type": "text/plain"}, EVENT, 415, "application/json"),  # all that a foreign form can send
        (WRITER, EVENT | {"id": "x" * 20_000}, 413, "16,384 bytes"),
        (WRITER, EVENT | {"end": "soon"}, 422, "`end` must be a time"),
        (WRITER, EVENT | {"end": "2030-01-01"}, 422, "366 days"),
        (WRITER, EVENT | {"kind": "party"}, 422, "'ignore'"),
        (WRITER, {}, 422, "give a `kind`"),
        (WRITER, {"id": "none", "cancel": True}, 404, "no event 'none'"),
    ],
)
def test_a_write_that_is_not_in_order_is_told_why_and_reaches_no_agent(site, client, headers, body, code, cause):
    answer = client.post("/api/v1/events?meter=house", json=body, headers=headers)
    assert (answer.status_code, site.told) == (code, [])
    assert cause in answer.text


def test_a_writer_may_use_bearer_or_basic_and_hears_of_a_refusal(site, client):
    assert (
        client.post("/api/v1/events?meter=house", json=EVENT, auth=("anyone", "write")).json()["id"].startswith("away")
    )
    assert [event[2:5] for event in site.told] == [("away", 1_772_445_600, 1_772_452_800)]
    refused = client.post("/api/v1/events?meter=house", json=EVENT | {"id": "refused"}, headers=WRITER)
    assert (refused.status_code, refused.json()) == (409, {"detail": "it is full"})
    assert "access-control-allow-origin" not in client.options("/api/v1/events", headers=WRITER).headers


def test_an_ingress_reads_without_a_token_but_writes_only_with_one(site, client):
    context = replace(site.context, ingress="127.0.0.1")
    server = WebServer("127.0.0.1", 0, lambda: agent_app(context))
    server.start()
    try:
        assert client.get(f"{server.url}/page/status").json()["may_write"] is False
        assert client.post(f"{server.url}/api/v1/events?meter=house", json=EVENT).status_code == 403
        client.post(f"{server.url}/session", json={"token": "write"})
        assert client.post(f"{server.url}/api/v1/events?meter=house", json=EVENT).status_code == 200
    finally:
        server.stop()


def test_a_cookie_holds_no_token_cannot_be_prolonged_and_runs_out(client, monkeypatch):
    client.post("/session", json={"token": " read "})
    ((name, value),) = client.cookies.items()
    assert "read" not in value and client.get("/api/v1/meters").status_code == 200
    assert client.post("/api/v1/events?meter=house", json=EVENT).status_code == 403
    for forged in (f"9{value}", "1.", "x", "9" * 5000):
        assert client.get("/api/v1/meters", headers={"Cookie": f"{name}={forged}"}).status_code == 401
    monkeypatch.setattr(tokens, "SESSION_S", -1)
    stale = {"Cookie": f"{name}={tokens.Tokens('read', None).cookie(tokens.Right.READ)}", "X-Metercast-Page": "1"}
    assert client.get("/page/status", headers=stale).json() == {"detail": "Your sign-in has run out."}


def test_only_a_browser_is_spared_the_challenge_of_basic_authentication(client):
    assert client.get("/").headers["www-authenticate"].startswith("Basic")
    assert client.get("/", headers={"Accept": "text/html"}).headers["www-authenticate"] == "Bearer"


@pytest.mark.parametrize(
    ("web", "cause"), [({"token": "a", "write_token": "a "}, "must differ"), ({"token": " "}, "nothing but spaces")]
)
def test_tokens_that_would_open_too_much_are_refused(web, cause):
    with pytest.raises(InputError, match=cause):
        load_config(None, web=web)


def test_the_chart_library_is_uplots_own_release():
    """The digests are those of dist/uPlot.iife.min.js and dist/uPlot.min.css in uplot 1.6.31."""
    assert [hashlib.sha256(uplot(kind).encode()).hexdigest() for kind in ("js", "css")] == [
        "2d27e8ad3d228164525ce213f9dc716f39b4e3aee0cc773fb3491c96cf4921a2",
        "df630c6a8d6f8eeaff264b50f73ce5b114f646ffd9a0bb74f049b0a00135fa04",
    ]
