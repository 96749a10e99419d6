"""Holding up calls of a function, to see what goes on meanwhile."""

import threading
from contextlib import contextmanager


@contextmanager
def held(monkeypatch, owner, name, when=lambda *_arguments: True):
    """Calls of a function wait until the block ends. Gives the list of those that have begun."""
    function, begun, resume = getattr(owner, name), [], threading.Event()

    def waiting(*arguments, **options):
        if when(*arguments):
            begun.append(arguments)
            resume.wait(60)
        return function(*arguments, **options)

    monkeypatch.setattr(owner, name, waiting)
    try:
        yield begun
    finally:
        resume.set()
