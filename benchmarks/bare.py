"""The floor for a request's CPU: an ASGI app that only parses JSON, and answers with ten hits."""

import socket
import sys

import orjson
import uvicorn


async def app(_scope, receive, send) -> None:
    body, has_more = b"", True
    while has_more:
        message = await receive()
        body, has_more = body + message["body"], message["more_body"]
    rows = range(orjson.loads(body)["k"])
    reply = orjson.dumps({"hits": [{"id": n, "distance": -n / 7, "score": n / 7} for n in rows]})
    headers = [(b"content-length", b"%d" % len(reply)), (b"content-type", b"application/json")]
    await send({"type": "http.response.start", "status": 200, "headers": headers})
    await send({"type": "http.response.body", "body": reply})


if __name__ == "__main__":
    listener = socket.create_server(("127.0.0.1", 0))
    print(f"Ready at http://127.0.0.1:{listener.getsockname()[1]}", file=sys.stderr, flush=True)
    quiet = {"log_level": "warning", "access_log": False}
    lean = {"lifespan": "off", "ws": "none", "proxy_headers": False, "server_header": False}
    uvicorn.Server(uvicorn.Config(app, **quiet, **lean)).run([listener])
