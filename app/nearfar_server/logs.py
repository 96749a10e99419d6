"""Log lines: JSON for programs, and plain text at a terminal."""

import json
import logging
import sys
from contextvars import ContextVar
from datetime import UTC, datetime

request_id: ContextVar[bytes | None] = ContextVar("request_id", default=None)


class Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        facts = dict(getattr(record, "facts", {}))
        if current := request_id.get():
            facts["request_id"] = current.decode()
        trace = self.formatException(record.exc_info) if record.exc_info else None
        time, message = datetime.fromtimestamp(record.created, UTC), record.getMessage()
        if self._as_json:
            line = {
                "time": time.isoformat(timespec="milliseconds"),
                "level": record.levelname.lower(),
            }
            return json.dumps(
                line | {"message": message} | facts | ({"trace": trace} if trace else {})
            )
        # Users' text is escaped, so that it can neither forge a line nor steer the terminal.
        words = [message if message.isprintable() else ascii(message)]
        words += [f"{name}={value!r}" for name, value in facts.items()]
        line_text = f"{time.astimezone():%H:%M:%S} {record.levelname} {' '.join(words)}"
        return f"{line_text}\n{trace}" if trace else line_text


def start_logging(form: str) -> None:
    # Our lines name no source file, thread or process. The logging HOWTO gives these switches.
    logging._srcfile = None
    logging.logThreads = logging.logProcesses = logging.logMultiprocessing = False
    handler = logging.StreamHandler()
    handler.setFormatter(Formatter(form == "json" or (form == "auto" and not sys.stderr.isatty())))
    logging.basicConfig(handlers=[handler], force=True)
    logging.getLogger("nearfar").setLevel(logging.INFO)
