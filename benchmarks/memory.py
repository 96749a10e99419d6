"""A process's resident memory, as Linux reports it."""

import re
from pathlib import Path


class Gauge:
    """Bytes above `idle`, which is what the process holds when the gauge is made.

    The system may drop pages of code that lie unused. They still count, or they would hide growth.
    """

    def __init__(self, pid: int) -> None:
        self._status = Path(f"/proc/{pid}/status")
        self.idle, self._files = self._read("VmRSS"), self._read("RssFile")

    def now(self) -> int:
        return self._above("VmRSS")

    def peak(self) -> int:
        return self._above("VmHWM")

    def _above(self, field: str) -> int:
        return self._read(field) - self.idle + max(self._files - self._read("RssFile"), 0)

    def _read(self, field: str) -> int:
        return 1024 * int(re.search(rf"{field}:\s+(\d+)", self._status.read_text())[1])
