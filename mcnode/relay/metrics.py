"""A relay's counts as Prometheus metrics. Importing this needs the `metrics` extra."""

import contextlib
from collections.abc import Iterable, Iterator

import trio
from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from mcnode.model.address import HostPort
from mcnode.model.errors import McnodeError
from mcnode.relay.forwarder import Forwarder


class _Counts(Collector):
    def __init__(self, forwarder: Forwarder) -> None:
        self._forwarder, self._token = forwarder, trio.lowlevel.current_trio_token()

    def describe(self) -> Iterator[Metric]:
        return _families(self._forwarder)

    def collect(self) -> Iterator[Metric]:
        # Scrapes come on the server's threads, and the forwarder belongs to Trio's.
        with contextlib.suppress(trio.RunFinishedError):
            yield from trio.from_thread.run_sync(
                lambda: list(_families(self._forwarder)), trio_token=self._token
            )


def _families(forwarder: Forwarder) -> Iterator[Metric]:
    counts, layer, child = forwarder.counts, ["group", "layer"], ["group", "layer", "child"]
    for what in ("bytes", "datagrams"):
        received = ((key, getattr(count, what)) for key, count in counts.received.items())
        yield _counter(f"received_{what}", "From the parent or --in.", layer, received)
        sent = ((key, getattr(count, what)) for key, count in counts.sent.items())
        yield _counter(f"sent_{what}", "To a child, or with none to --out.", child, sent)
    unsent = (([name], failure.count) for name, failure in counts.unsent.items())
    yield _counter("unsent_datagrams", "Sends that failed.", ["child"], unsent)
    drops = (([reason], failure.count) for reason, failure in counts.drops.items())
    yield _counter("drops", "Datagrams refused.", ["reason"], drops)
    gauge = GaugeMetricFamily("mcnode_relay_layers", "How many pass.", labels=["group", "child"])
    for group, passing in forwarder.passing().items():
        for name, layers in passing.items():
            gauge.add_metric([group, name or ""], layers)
    yield gauge


def _counter(
    name: str, text: str, labels: list[str], values: Iterable[tuple[Iterable[object], int]]
) -> Metric:
    counter = CounterMetricFamily(f"mcnode_relay_{name}", text, labels=labels)
    for key, value in values:
        counter.add_metric([str(part or "") for part in key], value)
    return counter


def serve_metrics(address: HostPort, forwarder: Forwarder) -> None:
    """Answer scrapes on background threads, for as long as the process lives."""
    registry = CollectorRegistry()
    registry.register(_Counts(forwarder))
    ProcessCollector(registry=registry)
    try:
        start_http_server(address.port, address.host, registry)
    except OSError as error:
        raise McnodeError(
            f"cannot serve metrics on TCP {address} ({error.strerror}); give --metrics another port"
        ) from None
