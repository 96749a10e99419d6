"""The image's health check, run with `python -m`. It fails unless the server is ready.

It runs every few seconds, so it imports little. Unlike `urllib`, `http.client` uses no proxy.
"""

import os
import sys
from http.client import HTTPConnection

if __name__ == "__main__":
    port = os.environ.get("NEARFAR_PORT", "")
    connection = HTTPConnection("127.0.0.1", int(port) if port.isdecimal() else 8000, timeout=4)
    connection.request("GET", "/readyz")
    sys.exit(connection.getresponse().status != 200)
