"""Join jobs and their stored results."""
