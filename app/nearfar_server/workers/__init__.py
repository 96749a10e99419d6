"""Serving from several processes.

The *owner* holds the data folder, and does all writes, builds and jobs. It starts the *query
workers* (`supervisor`), which share the port (`accepting`). A worker (`worker`) answers queries
from a replica of the catalog, and forwards all else to the owner. Counters in shared memory
(`counters`) tell each process what the others have committed and reserved, and that they still run.
"""

from nearfar_server.workers.metrics import WorkerMetrics
from nearfar_server.workers.owning import OwnerServer
from nearfar_server.workers.supervisor import Workers

__all__ = ["OwnerServer", "WorkerMetrics", "Workers"]
