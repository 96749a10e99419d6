"""The HTTP interface. Routes check shapes and hand over to the catalog."""

from nearfar_server.api.app import create_app

__all__ = ["create_app"]
