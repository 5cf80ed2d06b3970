"""A relay's counts as Prometheus metrics. Importing this needs the `metrics` extra."""

from collections.abc import Iterable, Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from mcnode.relay.forwarder import Forwarder


def families(forwarder: Forwarder) -> Iterator[Metric]:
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
