"""A node's status as Prometheus metrics. Importing this needs the `metrics` extra."""

from collections.abc import Iterator, Mapping
from typing import Any

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from mcnode.node.control import Message

_COUNTERS = {
    "sent": ("datagrams_sent", "Datagrams sent to neighbours."),
    "received": ("datagrams_received", "Datagrams received, dropped ones included."),
    "retransmissions": ("retransmissions", "Resets and answers that were repeated."),
    "declared_dead": ("silences", "Times that a neighbour outlasted the hold time."),
    "violations": ("violations", "Times that a child broke the protocol."),
}
_GROUP_GAUGES = {
    "rate": ("rate", "This node's own rate."),
    "price": ("service_price", "This node's own service price."),
    "settled": ("settled", "1 if this node has finished its part of the split."),
    "stale": ("stale", "1 if the source is out of reach."),
    "rate_age": ("rate_age_seconds", "How long ago an epoch last gave this node its rate."),
    "layers": ("layers", "How many layers this node's own receiver takes."),
}


def families(status: Message) -> Iterator[Metric]:
    counters, groups = status["counters"], status["groups"]
    for key, (name, text) in _COUNTERS.items():
        yield CounterMetricFamily(f"mcnode_{name}", text, counters[key])
    drops = CounterMetricFamily("mcnode_drops", "Datagrams refused.", labels=["reason"])
    for reason, count in counters["drops"].items():
        drops.add_metric([reason], count)
    yield drops
    for key, (name, text) in _GROUP_GAUGES.items():
        yield _gauge(name, text, ["group"], {(g,): of[key] for g, of in groups.items()})
    epochs = CounterMetricFamily("mcnode_epochs", "Epochs finished here.", labels=["group"])
    for name, group in groups.items():
        epochs.add_metric([name], group["epochs"])
    yield epochs
    states = {
        (name, neighbour): link["state"] == "up"
        for name, group in groups.items()
        for neighbour, link in group["links"].items()
    }
    yield _gauge("neighbour_up", "1 if the neighbour is up.", ["group", "neighbour"], states)
    late = {(g, n): groups[g]["links"][n]["state"] == "late" for g, n in states}
    yield _gauge("neighbour_late", "1 if epochs go on without it.", ["group", "neighbour"], late)
    trips = {(name,): peer["round_trip"] for name, peer in status["neighbours"].items()}
    yield _gauge("round_trip_seconds", "The smoothed round trip.", ["neighbour"], trips)
    prices = {(child,): price for child, price in status["prices"].items()}
    yield _gauge("link_price", "The price in force on the link to a child.", ["child"], prices)


def _gauge(name: str, text: str, labels: list[str], values: Mapping[Any, float | None]) -> Metric:
    gauge = GaugeMetricFamily(f"mcnode_{name}", text, labels=labels)
    for key, value in values.items():
        if value is not None:
            gauge.add_metric(key, float(value))
    return gauge
