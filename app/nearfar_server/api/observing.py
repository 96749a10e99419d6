"""Metrics for Prometheus, and the log of requests."""

import itertools
import logging
import re
import secrets
from collections import Counter
from collections.abc import Iterator
from functools import cache
from typing import Any, get_args

from prometheus_client import CollectorRegistry, Histogram
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from nearfar_server.catalog.registry import Catalog
from nearfar_server.catalog.resource import Resource
from nearfar_server.errors import logger
from nearfar_server.jobs import State
from nearfar_server.settings import Settings

_SECONDS = (0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5, 30)
_SLOW = 1.0
_REQUEST_ID = re.compile(rb"[\w.:-]{1,128}")


class Observer:
    """It records no requests. That suits the owner, whose requests all pass through a worker."""

    def __init__(self, *collectors: Collector) -> None:
        self.registry = CollectorRegistry()
        for collector in collectors:
            self.registry.register(collector)
        self._prefix, self._numbers = secrets.token_hex(4).encode(), itertools.count(1)

    def request_id(self, offered: bytes | None) -> bytes:
        """The caller's own, if it is plain enough for a header and a log."""
        if offered and _REQUEST_ID.fullmatch(offered):
            return offered
        return b"%b-%d" % (self._prefix, next(self._numbers))

    def answered(self, scope: Any, route: str, status: int, seconds: float, notable: bool) -> None:
        pass


class RequestObserver(Observer):
    """It times every request, and logs the notable ones."""

    def __init__(self, settings: Settings, *collectors: Collector) -> None:
        super().__init__(*collectors)
        self._logs_all = settings.log_queries
        latency = Histogram(
            "nearfar_request_seconds",
            "The time to answer a request.",
            ("method", "route", "status"),
            buckets=_SECONDS,
            registry=self.registry,
        )
        self._series = cache(latency.labels)
        # A worker's first series opens its file of counts, whose folder may be removed later.
        self._series("GET", "/healthz", 200)

    def answered(self, scope: Any, route: str, status: int, seconds: float, notable: bool) -> None:
        self._series(scope["method"], route, status).observe(seconds)
        if notable or status >= 400 or seconds > _SLOW or self._logs_all:
            facts = {"method": scope["method"], "path": scope["path"][:300], "status": status}
            level = logging.WARNING if status >= 500 else logging.INFO
            logger.log(level, "Request", extra={"facts": facts | {"ms": round(seconds * 1000, 2)}})


class CatalogMetrics(Collector):
    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog

    def collect(self) -> Iterator[GaugeMetricFamily]:
        catalog, labels = self._catalog, ["kind", "name"]
        items = GaugeMetricFamily(
            "nearfar_items", "The number of items in a resource.", labels=labels
        )
        memory = GaugeMetricFamily(
            "nearfar_memory_bytes", "The memory that a resource takes.", labels=labels
        )
        for resource in catalog.all(Resource):  # type: ignore[type-abstract]
            items.add_metric([resource.kind, resource.name], resource.describe()["count"])
            memory.add_metric([resource.kind, resource.name], resource.size.total)
        jobs = GaugeMetricFamily("nearfar_jobs", "Jobs on record.", labels=["state"])
        counts = Counter(job.state for job in catalog.jobs.all())
        for state in get_args(State):
            jobs.add_metric([state], counts[state])
        yield from (items, memory, jobs)
        budget = catalog.settings.memory_budget
        yield GaugeMetricFamily("nearfar_memory_budget_bytes", "The memory budget.", budget)
        reserved = catalog.context.memory.reserved
        yield GaugeMetricFamily(
            "nearfar_memory_reserved_bytes", "The memory that work in progress holds.", reserved
        )
        yield GaugeMetricFamily(
            "nearfar_damaged", "Resources that cannot be read.", len(catalog.unreadable)
        )
