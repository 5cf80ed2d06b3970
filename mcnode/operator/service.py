"""A standing auctioneer as a service: its log, its metrics, and what it tells systemd."""

import logging
import secrets
import time

from mcnode.daemon import logs
from mcnode.daemon.notify import feed_watchdog, notify
from mcnode.daemon.throttle import Throttle
from mcnode.model.address import HostPort
from mcnode.model.errors import McnodeError, counted, listed
from mcnode.operator.console import Console
from mcnode.operator.standing import Began, Cleared, News, StandingAuction, Trouble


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
    console.perform(auction.stand(), service=[feed_watchdog, throttle.serve])
    throttle.flush()
    notify("STOPPING=1")
    logs.say(logging.INFO, "stopped", "stopped; the prices in force stay")


class _Metrics:
    def __init__(self, address: HostPort) -> None:
        from prometheus_client import CollectorRegistry, Counter, Gauge, start_http_server

        registry = CollectorRegistry()

        def gauge(name: str, text: str) -> Gauge:
            return Gauge(f"mcnode_market_{name}", text, registry=registry)

        def counter(name: str, text: str) -> Counter:
            return Counter(f"mcnode_market_{name}", text, registry=registry)

        self._clearings = counter("clearings", "Clearings put in force.")
        self._rounds = counter("rounds", "The rounds that those took.")
        self._failures = counter("failures", "Clearings that could not be put in force.")
        self._busy = gauge("clearing", "1 while a clearing is under way.")
        self._seconds = gauge("last_clearing_seconds", "How long the last clearing took.")
        self._when = gauge("last_clearing_timestamp_seconds", "When it came into force.")
        self._missing = gauge("missing_receivers", "How many receivers it left out.")
        try:
            start_http_server(address.port, address.host, registry)
        except OSError as error:
            raise McnodeError(
                f"cannot serve metrics on TCP {address} ({error.strerror}); "
                "give --metrics another port"
            ) from None

    def note(self, news: News) -> None:
        if isinstance(news, Cleared):
            self._clearings.inc()
            self._rounds.inc(news.rounds)
            self._seconds.set(news.seconds)
            self._when.set(time.time())
            self._missing.set(len(news.missing))
        elif isinstance(news, Trouble):
            if not news.failed:
                return
            self._failures.inc()
        self._busy.set(isinstance(news, Began))
