"""Work on a Dask cluster. Dask itself is imported only once there is one to connect to."""

from nearfar_server.cluster.connection import Connection
from nearfar_server.cluster.executor import DaskExecutor
from nearfar_server.cluster.segments import Placement, RemoteSegment

__all__ = ["Connection", "DaskExecutor", "Placement", "RemoteSegment"]
