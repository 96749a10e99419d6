"""`python -m nearfar_server` is the `nearfar` command."""

from nearfar_server.cli import app

app(prog_name="nearfar")
