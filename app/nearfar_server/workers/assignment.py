"""What the owner tells a worker that it starts."""

from pathlib import Path
from typing import NamedTuple

from nearfar_server.settings import Settings

OWNER_SOCKET = "owner"


class Assignment(NamedTuple):
    number: int
    settings: Settings
    listener: int
    """The descriptor of the socket at the server's port."""
    counters: int
    """The descriptor of the file of `Counters`."""
    folder: Path
    """A temporary one, for the owner's socket and the workers' metrics."""

    @property
    def owner_socket(self) -> Path:
        return self.folder / OWNER_SOCKET
