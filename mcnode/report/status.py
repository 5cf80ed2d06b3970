"""`ctl status` as text."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

from mcnode.model.address import HostPort
from mcnode.model.errors import printable, quoted
from mcnode.model.operator_file import Deployment
from mcnode.node.control import Message
from mcnode.report.columns import columns, number
from mcnode.wire.auth import fingerprints


def describe_status(
    addresses: Mapping[str, HostPort], statuses: Mapping[str, Message]
) -> Iterator[str]:
    rows = [["node", "address", "state", "sent", "received", "repeats", "dropped"]]
    for node, address in addresses.items():
        if (status := statuses.get(node)) is None:
            rows.append([node, str(address), "UNREACHABLE", "", "", "", ""])
            continue
        counters = status["counters"]
        counts = (f"{counters[key]:,}" for key in ("sent", "received", "retransmissions"))
        drops = ", ".join(f"{count:,} {reason}" for reason, count in counters["drops"].items())
        rows.append([node, str(address), _state(status), *counts, drops])
    yield from columns(rows, right=(3, 4, 5))
    rows = [["node", "group", "neighbour", "role", "state", "round trip", "link price"]]
    for node in addresses:
        rows += _links(node, statuses[node]) if node in statuses else ()
    if len(rows) > 1:
        yield ""
        yield from columns(rows, right=(5, 6))


def _state(status: Message) -> str:
    groups = status["groups"].values()
    if any(group["stale"] for group in groups):
        return "stale"
    if status["on_trial"]:
        return "in an auction"
    return "settled" if all(group["settled"] for group in groups) else "unsettled"


def _links(node: str, status: Message) -> Iterator[list[str]]:
    for name, group in status["groups"].items():
        for other, link in group["links"].items():
            trip = status["neighbours"][other]["round_trip"]
            price = number(status["prices"][other]) if link["role"] == "child" else ""
            shown = "" if trip is None else f"{trip * 1000:.1f} ms"
            yield [node, name, other, link["role"], link["state"], shown, price]


def problems(addresses: Mapping[str, HostPort], statuses: Mapping[str, Message]) -> list[str]:
    """What is wrong, each with its likeliest cause and cure."""
    found, heard = [], set()
    for node in addresses:
        for group in statuses[node]["groups"].values() if node in statuses else ():
            for other, link in group["links"].items():
                if link["state"] == "up":
                    heard.add(other)
                elif statuses[node]["neighbours"][other]["key_failures"]:
                    found.append(
                        f"{quoted(node)} and {quoted(other)} have keys that do not match; copy "
                        "both key files from the same mcnode deploy folder, and restart them"
                    )
                elif other in statuses:
                    cause = printable(link["cause"]) or "not heard yet"
                    found.append(
                        f"{quoted(node)} finds {quoted(other)} {printable(link['state'])} "
                        f"({cause}); check the path between them, and both nodes' logs"
                    )
    silent = [no_answer(n, a, heard=n in heard) for n, a in addresses.items() if n not in statuses]
    return [*silent, *dict.fromkeys(found)]


def lagging(deployment: Deployment, statuses: Mapping[str, Message]) -> Iterator[str]:
    """The nodes that run on other files than those deployed with the operator's."""
    expected: dict[str, set[tuple[str, str, str]]] = defaultdict(set)
    for group, tree in deployment.trees.items():
        for child, parent in tree.items():
            expected[child].add((group, parent, "parent"))
            expected[parent].add((group, child, "child"))
    for node, status in statuses.items():
        groups = status["groups"].items()
        links = {(g, n, k["role"]) for g, group in groups for n, k in group["links"].items()}
        differs = {
            "neighbours": links != expected[node],
            "keys": status["key_fingerprints"] != fingerprints(deployment.keys[node]),
        }
        if what := " and ".join(name for name, does in differs.items() if does):
            yield (
                f"{quoted(node)} has other {what} than operator.toml expects; "
                "copy its folder from the latest deploy, and reload or restart it"
            )


def no_answer(node: str, address: HostPort, *, heard: bool = False) -> str:
    hint = "its neighbours have heard it lately" if heard else "check that it runs"
    return (
        f"{quoted(node)} does not answer at {address}; {hint}. If it runs, either a firewall is in "
        "the way, or its keys do not match operator.toml and its log shows bad_mac"
    )
