"""The metrics of all of a server's processes, as the owner reports them."""

from collections.abc import Iterator
from functools import partial

from prometheus_client import Metric, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.multiprocess import MultiProcessCollector
from prometheus_client.registry import Collector

from nearfar_server.workers.supervisor import Workers


class WorkerMetrics(Collector):
    def __init__(self, workers: Workers) -> None:
        self._workers = workers

    def collect(self) -> Iterator[Metric]:
        workers = self._workers
        # Each worker counts in a file that outlasts it, so the sums never fall.
        yield from MultiProcessCollector(None, workers.folder).collect()  # type: ignore[no-untyped-call]
        ready = len(workers.counters.ready_workers())
        yield GaugeMetricFamily("nearfar_workers_ready", "Query workers that are ready.", ready)
        yield CounterMetricFamily(
            "nearfar_workers_replaced",
            "Query workers started to replace ones that ended.",
            workers.replaced,
        )
        pids = {f"worker-{number}": one.pid for number, one in workers.processes.copy().items()}
        yield from _process_metrics({"owner": "self", **pids})


def _process_metrics(pids: dict[str, int | str]) -> Iterator[Metric]:
    """The usual `process_*`, with a label for the process."""
    merged: dict[str, Metric] = {}
    for process, pid in pids.items():
        for own in ProcessCollector(pid=partial(str, pid), registry=None).collect():
            metric = merged.setdefault(own.name, Metric(own.name, own.documentation, own.type))
            for sample in own.samples:
                metric.add_sample(sample.name, {"process": process}, sample.value)
    return iter(merged.values())
