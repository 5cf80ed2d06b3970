"""Answering Prometheus's scrapes. Importing this needs the `metrics` extra."""

import contextlib
from collections.abc import Callable, Iterable, Iterator

import trio
from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from mcnode.model.address import HostPort
from mcnode.model.errors import McnodeError


class _InTrio(Collector):
    def __init__(self, families: Callable[[], Iterable[Metric]]) -> None:
        self._families, self._token = families, trio.lowlevel.current_trio_token()

    def describe(self) -> list[Metric]:
        """The registry needs the names beforehand, to answer a `name[]` filter."""
        return list(self._families())

    def collect(self) -> Iterator[Metric]:
        # Scrapes come on the server's threads, and what they read belongs to Trio's.
        with contextlib.suppress(trio.RunFinishedError):
            yield from trio.from_thread.run_sync(self.describe, trio_token=self._token)


def serve_metrics(address: HostPort, families: Callable[[], Iterable[Metric]]) -> None:
    """Call this from Trio. It answers on background threads, for as long as the process lives."""
    registry = CollectorRegistry(auto_describe=True)
    registry.register(_InTrio(families))
    ProcessCollector(registry=registry)
    try:
        start_http_server(address.port, address.host, registry)
    except OSError as error:
        raise McnodeError(
            f"cannot serve metrics on TCP {address} ({error.strerror}); give --metrics another port"
        ) from None
