"""A tour of the server, on the functions of Python's standard library."""

from nearfar_server.demo.tour import tour

__all__ = ["tour"]
