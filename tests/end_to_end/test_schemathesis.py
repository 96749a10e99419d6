import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from nearfar import Client
from tests.effort import rounds
from tests.processes import local

CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance"
CHECKS += ",response_schema_conformance"


@pytest.mark.random_rounds
def test_no_request_gets_a_500_or_a_reply_outside_the_schema(tmp_path):
    """Names in paths are fixed to resources that exist, so that requests get past the 404."""
    with local(tmp_path / "data", memory_budget="300MiB") as url, Client(url) as client:
        index = client.create_index("indexes", 3, methods={"ordering": {}})
        index.upsert(range(50), np.random.default_rng(0).random((50, 3)), [{"year": 1999}] * 50)
        client.create_sets("sets", {"kind": "words"}).upsert([1, 2], texts=["milk tea", "tea"])
        client.create_filter("filters", bits=64, radius=3, capacity=9)
        client.create_embedder("embedders", 3, 2)
        config = f'[parameters]\njob_id = "{client.join("sets", threshold=0.5).wait().id}"\n'
        for kind in ("indexes", "sets", "filters", "embedders"):
            config += f'[[operations]]\ninclude-path-regex = "/v1/{kind}/.+/"\n'
            config += f'parameters = {{ name = "{kind}" }}\n'
        (tmp_path / "schemathesis.toml").write_text(config)
        command = [Path(sys.executable).with_name("st"), "run", f"{url}/openapi.json", "--seed=1"]
        command += [
            f"--checks={CHECKS}",
            f"--max-examples={rounds(3, 12)}",
            "--phases=examples,fuzzing",
        ]
        command += ["--exclude-operation-id=delete_job", "--generation-database=none"]
        run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=250)
        assert run.returncode == 0, run.stdout[-6000:] + run.stderr
