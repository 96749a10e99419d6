import re
import threading
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from nearfar import BusyError, Client, ConflictError, NotFoundError
from nearfar_server.catalog.joins.inputs import JoinInput
from nearfar_server.errors import StartError
from tests.processes import eventually, local

OPEN = {"/healthz", "/readyz"}
READING = re.compile(
    r".*/(furthest|nearest|annulus|recommend|batch|profile|get|find|list|count|search|check|embed"
    r"|evaluate)"
)


def test_every_route_without_a_key_and_with_the_read_key(tmp_path):
    with local(tmp_path, api_key="all", read_key="some") as url, httpx.Client(base_url=url) as http:
        paths = http.get("/openapi.json").json()["paths"]
        assert len(paths) > 30
        for path, method in [(route, verb) for route in paths for verb in paths[route]]:

            def status(authorization, path=path, method=method):
                headers = {"Authorization": authorization} if authorization else {}
                return http.request(method, re.sub("{.*?}", "x", path), headers=headers).status_code

            for wrong in (None, "Bearer", "Bearer al", "Basic all"):
                assert status(wrong) == (200 if path in OPEN else 401), path
            reads = (method == "get" and path != "/v1/backup") or bool(READING.fullmatch(path))
            assert (status("Bearer some") == 403) != reads, (method, path)
            assert status("bearer all") not in (401, 403)


def test_the_console_learns_whether_its_key_may_write(tmp_path):
    with local(tmp_path, api_key="all", read_key="some", root_path="/nearfar") as url:
        for address in (f"{url}/console/access", f"{url}/nearfar/console/access"):
            for key, may_write in (("all", True), ("some", False)):
                reply = httpx.get(address, headers={"Authorization": f"Bearer {key}"})
                assert reply.json() == {"may_write": may_write}
            assert httpx.get(address).status_code == 401


def test_without_a_key_the_console_may_write_and_its_route_is_not_in_the_schema(http):
    assert http.get("/console/access").json() == {"may_write": True}
    assert not any("console" in path for path in http.get("/openapi.json").json()["paths"])


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Origin": "http://elsewhere.example"}, 403),
        ({"Origin": "null"}, 403),
        ({"Origin": "http://localhost:1", "Host": "localhost:2"}, 403),
        ({"Origin": "http://rebound.example", "Host": "rebound.example"}, 403),
        ({"Host": "127.0.0.1.example"}, 403),
        ({"Host": "["}, 403),
        ({"Origin": "http://localhost:2", "Host": "localhost:2"}, 201),
        ({"Host": "[::1]:2"}, 201),
        ({"Origin": "http://localhost:1", "Sec-Fetch-Site": "same-origin"}, 201),
        ({"Origin": "http://localhost:1", "Sec-Fetch-Site": "same-site"}, 403),
        ({"Origin": "https://rebound.example", "Sec-Fetch-Site": "same-origin"}, 403),
    ],
)
def test_without_a_key_foreign_pages_are_refused(http, name, headers, status):
    assert http.put(f"/v1/sets/{name}", headers=headers).status_code == status


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"host": "0.0.0.0"}, "--allow-no-key"),
        ({"published_on": "0.0.0.0"}, "--allow-no-key"),
        ({"read_key": "some"}, "needs a NEARFAR_API_KEY"),
        ({"api_key": "line\n"}, "printable"),
    ],
)
def test_unsafe_starts_are_refused_before_listening(tmp_path, options, message):
    with pytest.raises(StartError, match=message), local(tmp_path, **options):
        pass


def test_full_queues_ask_for_a_retry(tmp_path, monkeypatch):
    resume, join = threading.Event(), JoinInput.run
    monkeypatch.setattr(JoinInput, "run", lambda *arguments: resume.wait(60) and join(*arguments))
    with local(tmp_path, max_jobs=1, max_pending=1) as url, Client(url, retries=0) as client:
        client.create_sets("s")
        first = client.join("s", threshold=1)
        eventually(lambda: first.refresh().state == "running")
        client.join("s", threshold=1)
        with pytest.raises(BusyError, match="1 jobs are queued"):
            client.join("s", threshold=1)
        with ThreadPoolExecutor(1) as thread, Client(url, retries=9) as patient:
            waiting = thread.submit(lambda: patient.job(first.id).wait())
            eventually(lambda: httpx.get(f"{url}/v1/sets").headers.get("Retry-After") == "1")
            assert httpx.get(f"{url}/healthz").status_code == 200
            resume.set()
            assert waiting.result().state == "done"


def test_metrics_and_request_ids(http, client, name):
    client.create_index(name, 1).upsert([1, 2], [[1], [2]])
    reply = http.post(
        f"/v1/indexes/{name}/nearest", json={"id": 1}, headers={"X-Request-Id": "a b"}
    )
    assert re.fullmatch(r"[0-9a-f]+-\d+", reply.headers["X-Request-Id"])
    text = http.get("/metrics").text
    assert f'nearfar_items{{kind="indexes",name="{name}"}} 2.0' in text
    assert 'seconds_count{method="POST",route="/v1/indexes/{name}/nearest",status="200"}' in text
    assert 'nearfar_jobs{state="queued"}' in text


def test_an_alias_switches_reads_and_writes(client, name):
    old, new = (client.create_index(f"{name}-{age}", 1) for age in ("old", "new"))
    client.set_alias(name, old.name)
    client.index(name).upsert(["a"], [[1]])
    assert old.nearest([0]).ids == client.index(name).nearest([0]).ids == ["a"]
    with pytest.raises(ConflictError):
        old.drop()
    client.set_alias(name, new.name)
    old.drop()
    assert (client.index(name).nearest([0]).ids, client.list_aliases()[name]) == ([], new.name)
    assert client.join(name, threshold=1, measure="cosine").pairs() == []
    with pytest.raises(NotFoundError, match="/v1/aliases"):
        client.index(name).drop()
    with pytest.raises(NotFoundError):
        client.set_alias(name, "absent")
    with pytest.raises(ConflictError):
        client.set_alias(new.name, new.name)
    client.drop_alias(name)
    assert new.describe().count == 0
