"""The HTTP peer: a FastAPI route written the usual way, which searches nothing."""

import socket
import sys

import uvicorn
from fastapi import FastAPI
from pydantic import BaseModel


class Query(BaseModel):
    vector: list[float]
    k: int = 10
    method: str = "auto"


class Hit(BaseModel):
    id: int
    distance: float


class Result(BaseModel):
    hits: list[Hit]
    exact: bool


app = FastAPI()


@app.post("/v1/indexes/{name}/furthest")
def furthest(name: str, query: Query) -> Result:
    return Result(hits=[Hit(id=row, distance=row / 7) for row in range(query.k)], exact=False)


if __name__ == "__main__":
    listener = socket.create_server(("127.0.0.1", 0))
    print(f"Ready at http://127.0.0.1:{listener.getsockname()[1]}", file=sys.stderr, flush=True)
    uvicorn.Server(uvicorn.Config(app, log_level="warning", access_log=False)).run([listener])
