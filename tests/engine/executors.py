import pickle
from dataclasses import replace


class Blocks:
    """An executor with so little room that the input is split. Like a worker, it gets copies."""

    threads, room = 1, 20_000

    def run(self, work, shared, portions, receive, task):
        work, shared, portions = pickle.loads(pickle.dumps((work, shared, portions)))
        replace(task, executor=None).run(work, shared, portions, receive)
