"""The HTTP interface. Routes check shapes and hand over to the catalog."""

from nearfar_server.api.app import create_app
from nearfar_server.api.forwarding import Owner
from nearfar_server.api.intake import Load
from nearfar_server.api.observing import CatalogMetrics, Observer, RequestObserver

__all__ = ["CatalogMetrics", "Load", "Observer", "Owner", "RequestObserver", "create_app"]
