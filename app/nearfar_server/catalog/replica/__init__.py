"""A query worker's view of the catalog, which follows what the owner commits.

`copies` loads a resource from the data folder and applies new log entries to it. `follower` does
that in the background, and tells a query whether the copy is up to date. `names` has one follower
for each resource.
"""

from nearfar_server.catalog.replica.names import Replica

__all__ = ["Replica"]
