"""The `nearfar` command, which is also `python -m nearfar_server`."""

import os
import signal


def main() -> None:
    # Process 1, as in a container, ignores a signal that has no handler. The imports take a second,
    # so this comes first. A server later sets a handler of its own.
    if os.getpid() == 1:
        signal.signal(signal.SIGTERM, lambda number, _frame: os._exit(128 + number))
    from nearfar_server.cli import app

    app(prog_name="nearfar")


if __name__ == "__main__":
    main()
