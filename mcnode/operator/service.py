"""A standing auctioneer as a service: its log, its metrics, and what it tells systemd."""

import logging
import secrets
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING

from mcnode.daemon import logs
from mcnode.daemon.notify import feed_watchdog, notify
from mcnode.daemon.throttle import Throttle
from mcnode.model.address import HostPort
from mcnode.model.errors import counted, listed
from mcnode.operator.console import Console
from mcnode.operator.standing import Began, Cleared, News, StandingAuction, Trouble

if TYPE_CHECKING:
    from prometheus_client.core import Metric


def serve(console: Console, tolerance: float, metrics: HostPort | None) -> None:
    """Keep the market cleared until SIGTERM or SIGINT."""
    throttle, gauges, ready = Throttle(), _Metrics(metrics) if metrics else None, False

    def tell(news: News) -> None:
        nonlocal ready
        if gauges:
            gauges.note(news)
        match news:
            case Began() if not ready:
                ready = True
                logs.say(logging.INFO, "started", "holding the lease")
                notify("READY=1", "STATUS=clearing")
            case Cleared(rounds, seconds, missing):
                text = f"cleared in {counted(rounds, 'round')} and {seconds:.3g} s"
                text += f", without {listed(missing)}" if missing else ""
                level = logging.WARNING if missing else logging.INFO
                throttle.say(
                    level, "cleared", text, rounds=rounds, seconds=seconds, missing=missing
                )
                notify(f"STATUS={text}")
            case Trouble(message, failed):
                text = f"the prices in force stay: {message}" if failed else message
                throttle.say(logging.ERROR if failed else logging.WARNING, "trouble", text)

    auction = StandingAuction(console.current, tolerance, secrets.randbits(64) or 1, tell)
    console.perform(
        auction.stand(),
        service=[feed_watchdog, throttle.serve, *([gauges.serve] if gauges else [])],
    )
    throttle.flush()
    notify("STOPPING=1")
    logs.say(logging.INFO, "stopped", "stopped; the prices in force stay")


class _Metrics:
    def __init__(self, address: HostPort) -> None:
        self._address = address
        self._clearings = self._rounds = self._failures = 0
        self._busy = False
        self._last: tuple[Cleared, float] | None = None

    async def serve(self) -> None:
        from mcnode.daemon.scrapes import serve_metrics

        serve_metrics(self._address, self._families)

    def note(self, news: News) -> None:
        if isinstance(news, Trouble) and not news.failed:
            return
        self._busy = isinstance(news, Began)
        self._failures += isinstance(news, Trouble)
        if isinstance(news, Cleared):
            self._clearings, self._rounds = self._clearings + 1, self._rounds + news.rounds
            self._last = news, time.time()

    def _families(self) -> Iterator["Metric"]:
        from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

        for name, text, count in (
            ("clearings", "Clearings put in force.", self._clearings),
            ("rounds", "The rounds that those took.", self._rounds),
            ("failures", "Clearings that could not be put in force.", self._failures),
        ):
            yield CounterMetricFamily(f"mcnode_market_{name}", text, count)
        last, ended = self._last or (Cleared(0, 0.0, ()), 0.0)
        for name, text, value in (
            ("clearing", "1 while a clearing is under way.", self._busy),
            ("last_clearing_seconds", "How long the last clearing took.", last.seconds),
            ("last_clearing_timestamp_seconds", "When it came into force.", ended),
            ("missing_receivers", "How many receivers it left out.", len(last.missing)),
        ):
            yield GaugeMetricFamily(f"mcnode_market_{name}", text, float(value))
