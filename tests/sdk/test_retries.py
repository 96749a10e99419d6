import json

import httpx
import pytest

from nearfar import ApiError, BusyError, Client, InvalidRequestError, NearfarError, TransportError

OK = httpx.Response(200, json={"count": 1, "deleted": 1})


def problem(status, **headers):
    document = {"status": status, "code": "code", "title": "Title", "detail": "detail"}
    return httpx.Response(status, json=document, headers=headers)


@pytest.fixture
def scripted(monkeypatch):
    """An index whose server gives these outcomes in turn; also its requests and its pauses."""
    requests, pauses = [], []
    monkeypatch.setattr("nearfar._operations.sleep", pauses.append)

    def connect(*outcomes, **options):
        def handle(request):
            requests.append(request)
            if isinstance(outcome := outcomes[len(requests) - 1], Exception):
                raise outcome
            return outcome

        client = Client("http://127.0.0.1:1", transport=httpx.MockTransport(handle), **options)
        return client.index("a"), requests, pauses

    return connect


def test_what_is_safe_to_repeat_is_retried(scripted):
    outcomes = httpx.ReadError(""), httpx.Response(502), problem(429, **{"Retry-After": "7"}), OK
    index, requests, pauses = scripted(*outcomes, timeout=9, api_key="key")
    assert index.upsert([1], [[1]]) == 1
    assert len({request.content for request in requests}) == 1
    assert pauses[0] <= pauses[1] < pauses[2] == 7
    assert requests[0].extensions["timeout"]["read"] == 9
    assert requests[0].headers["authorization"] == "Bearer key"


def test_a_delete_is_resent_only_while_it_cannot_have_happened(scripted):
    index, requests, _ = scripted(httpx.ConnectError(""), problem(503), httpx.ReadTimeout(""), OK)
    with pytest.raises(TransportError, match="ReadTimeout"):
        index.delete([1])
    assert len(requests) == 3


def test_an_increment_is_never_sent_twice(scripted):
    index, requests, _ = scripted(httpx.ReadTimeout(""), OK)
    with pytest.raises(TransportError, match="ReadTimeout"):
        index.update([1], increment={"stock": -1})
    assert len(requests) == 1


def test_a_503_of_a_proxy_counts_as_a_lost_reply(scripted):
    reset = httpx.Response(503, text="upstream connect error or disconnect/reset before headers")
    index, requests, _ = scripted(reset, reset, OK)
    with pytest.raises(ApiError, match="may or may not have been carried out") as caught:
        index.delete([1])
    assert (len(requests), type(caught.value)) == (1, ApiError)
    assert (index.upsert([1], [[1]]), len(requests)) == (1, 3)


@pytest.mark.parametrize(
    ("outcome", "error", "attempts"),
    [
        (problem(503), BusyError, 3),
        (httpx.ConnectError("refused"), TransportError, 3),
        (problem(422), InvalidRequestError, 1),
        (problem(500), ApiError, 1),
        (httpx.Response(200, text="<html>"), ApiError, 1),
    ],
)
def test_retries_are_bounded(scripted, outcome, error, attempts):
    index, requests, _ = scripted(*[outcome] * 9, retries=2)
    with pytest.raises(error):
        index.describe()
    assert len(requests) == attempts


@pytest.mark.parametrize("outcome", [httpx.ReadTimeout(""), httpx.Response(504)])
def test_work_that_timed_out_is_not_sent_again(scripted, outcome):
    index, requests, _ = scripted(*[outcome] * 9, retries=2)
    with pytest.raises(NearfarError):
        index.nearest_batch([[1]])
    assert len(requests) == 1
    with pytest.raises(NearfarError):
        index.describe()
    assert len(requests) == 1 + 3


def test_a_row_that_is_too_large_for_a_proxy_ends_the_halving(scripted):
    index, requests, _ = scripted(*[httpx.Response(413, text="<html>")] * 9)
    with pytest.raises(InvalidRequestError, match=r"a proxy .* too large"):
        index.upsert(range(8), [[1]] * 8)
    assert [len(json.loads(request.content)["ids"]) for request in requests] == [8, 4, 2, 1]
