"""Real server processes on loopback."""

import os
import re
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

from nearfar_server.serving import running
from nearfar_server.settings import Settings

COMMAND = (sys.executable, "-m", "nearfar_server")


def nearfar(*arguments, **environment):
    """Run a command to its end."""
    command, env = [*COMMAND, *map(str, arguments)], os.environ | environment
    return subprocess.run(command, env=env, capture_output=True, text=True, timeout=200)


@contextmanager
def server(folder, *, before=None, until=r"Ready at (http://[\d.:]+)", **environment):
    arguments = ("serve", "--host", "127.0.0.1", "--port", "0", "--data-dir", folder)
    with tempfile.NamedTemporaryFile() as file:
        log, deadline = Path(file.name).read_text, time.monotonic() + 200
        process = subprocess.Popen(
            [*COMMAND, *arguments], stderr=file, env=os.environ | environment, preexec_fn=before
        )
        try:
            while not (ready := re.search(until, log())):
                assert process.poll() is None, log()
                assert time.monotonic() < deadline, log()
                time.sleep(0.02)
            yield SimpleNamespace(url=ready[ready.lastindex or 0], process=process, log=log)
        finally:
            process.kill()
            process.wait()


def worker_pids(running):
    """By number, the process that was last started as each query worker."""
    started = re.findall(r"Started worker (\d+) as process (\d+)", running.log())
    return {int(number): int(pid) for number, pid in started}


def local(folder, **settings):
    """A server in this process. It gives its URL."""
    return running(
        Settings(**{"host": "127.0.0.1", "port": 0, "data_dir": folder, "threads": 2} | settings)
    )


def eventually(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
