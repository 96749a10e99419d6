"""Libraries that only some formats need."""

from importlib.util import find_spec

from nearfar_server.errors import InvalidError


def require_extra(module: str, what: str) -> None:
    if find_spec(module) is None:
        raise InvalidError(
            f"the file is {what}, which needs the extra `formats`; "
            "run pip install 'nearfar[formats]' where the server and the command run"
        )
