"""Long work that runs apart from requests, with progress and cancellation."""

from nearfar_server.jobs.job import Job, State
from nearfar_server.jobs.runner import Jobs, Work

__all__ = ["Job", "Jobs", "State", "Work"]
