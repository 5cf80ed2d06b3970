"""A result as text: each group's tree, or a summary where that would run to pages."""

import math
import statistics
from collections import Counter, defaultdict
from collections.abc import Iterator

from mcnode.model.errors import counted, listed, printable, quoted
from mcnode.model.result import GroupResult, LinkResult, Result
from mcnode.report.columns import columns, number

MOST_ROWS = 60
_FEW = 5
_DEEPEST_INDENT = 60
_ROUNDING = 1e-8
"""A share that is a smaller part than this of its link's price shows as 0."""
_SIGNS = {1: "over", 0: "full", -1: "under", None: "undecided"}


def describe(result: Result, *, everything: bool = False, shares: bool = False) -> Iterator[str]:
    whole = everything or sum(len(group.tree) for group in result.groups.values()) <= MOST_ROWS
    bounds = not result.converged or result.until == "signs"
    if whole:
        for name, group in result.groups.items():
            yield f"Group {quoted(name)}"
            yield from _tree(group, bounds)
            yield ""
    else:
        yield from _summary(result, bounds)
    for name, group in result.groups.items():
        if group.missing:
            yield f"Missing from group {quoted(name)}: {listed(group.missing)}"
            yield ""
        if group.left:
            yield f"Left group {quoted(name)}: {listed(group.left)}"
            yield ""
        if shares:
            yield from _shares(name, group)
    yield from _capacities(result, everything)
    yield from _footer(result)


def _tree(group: GroupResult, bounds: bool) -> Iterator[str]:
    children = defaultdict(list)
    for node, link in group.tree.items():
        children[link.parent].append(node)
    heading = ["node", "link price", "share", "rate", "service price", "splitting tree"]
    rows = [heading + ["bounds on the rate"] * bounds, [group.source] + [""] * (5 + bounds)]
    stack = [(node, "") for node in reversed(children[group.source])]
    while stack:
        node, indent = stack.pop()
        link, receiver = group.tree[node], group.receivers.get(node)
        last = node == children[link.parent][-1]
        buyer = receiver or link
        negligible = link.share is not None and link.share <= _ROUNDING * link.price
        row = [
            f"{indent}{'└─' if last else '├─'} {node}",
            number(link.price),
            number(0.0 if negligible else link.share),
            number(buyer.rate),
            number(receiver.price) if receiver else "",
            buyer.splitting_root or "?",
        ]
        rows.append(row + [_between(*buyer.interval)] * bounds)
        indent = (indent + ("   " if last else "│  "))[-_DEEPEST_INDENT:]
        stack += [(child, indent) for child in reversed(children[node])]
    return columns(rows, right=range(1, 5))


def _between(low: float, high: float) -> str:
    return f"{number(low, 9)} to {number(high, 9)}"


def _summary(result: Result, bounds: bool) -> Iterator[str]:
    rows = [["group", "receivers", "splitting trees", "least rate", "median", "greatest"]]
    largest = []
    for name, group in result.groups.items():
        receivers = group.receivers.values()
        rates = [r.rate for r in receivers if r.rate is not None]
        spread = [f(rates) if rates else None for f in (min, statistics.median, max)]
        sizes = Counter(r.splitting_root for r in receivers if r.splitting_root in group.tree)
        rows.append([name, f"{len(receivers):,}", f"{len(sizes):,}", *map(number, spread)])
        largest += [(size, name, str(root)) for root, size in sizes.most_common(_FEW)]
    yield from columns(rows[: MOST_ROWS + 1], right=range(1, 6))
    if len(rows) > MOST_ROWS + 1:
        yield f"... and {counted(len(rows) - MOST_ROWS - 1, 'more group')}"
    yield ""
    if bounds:
        yield "Bounds so far on the rate out of each source"
        rows = [["group", "link to", "bounds on the rate"]]
        for name, group in result.groups.items():
            tops = (item for item in group.tree.items() if item[1].parent == group.source)
            rows += [[name, node, _between(*link.interval)] for node, link in tops]
        yield from columns(rows[: MOST_ROWS + 1])
    else:
        yield "Largest splitting trees"
        rows = [["group", "root", "receivers", "rate"]]
        for size, name, root in sorted(largest, key=lambda tree: -tree[0])[:_FEW]:
            rows.append([name, root, f"{size:,}", number(result.groups[name].tree[root].rate)])
        yield from columns(rows, right=(2, 3))
    yield "Add --all for every node, or --json."
    yield ""


def _shares(name: str, group: GroupResult) -> Iterator[str]:
    yield f"Who pays for each link of group {quoted(name)}, per unit of rate"
    rows = [["link", "price", "paid by"]]
    for (parent, child), payers in group.shares().items():
        paid = ", ".join(f"{payer} {number(share)}" for payer, share in payers.items())
        rows.append([f"{parent} → {child}", number(group.tree[child].price), paid or "-"])
    yield from columns(rows, right=(1,))
    yield ""


def _capacities(result: Result, everything: bool) -> Iterator[str]:
    limited = [link for link in result.links if link.capacity < math.inf]
    if not limited:
        return
    if result.auction:
        shown = sorted((k for k in limited if k.price > 0), key=lambda k: -k.price)
        yield f"Bottlenecks: {len(shown):,} of {counted(len(limited), 'link')} carry a price"
    else:
        shown = sorted((k for k in limited if k.load != 0), key=_fullest_first)
        signs = Counter(_SIGNS[link.excess_sign] for link in limited)
        yield "Load against capacity: " + ", ".join(f"{n:,} {word}" for word, n in signs.items())
    most = len(shown) if everything else 3 * _FEW
    rows = [["link", "price", "load", "capacity", ""]]
    for link in shown[:most]:
        figures = map(number, (link.price, link.load, link.capacity))
        rows.append([f"{link.parent} → {link.child}", *figures, _SIGNS[link.excess_sign]])
    if shown:
        yield from columns(rows, right=(1, 2, 3))
    if len(shown) > most:
        yield f"... and {len(shown) - most:,} more; add --all to see them."
    yield ""


def _fullest_first(link: LinkResult) -> tuple[int, float]:
    return -(link.excess_sign or 0), -(link.load or 0.0) / link.capacity


def _footer(result: Result) -> Iterator[str]:
    stats = result.stats
    verdict = "Converged" if result.until == "rates" else "All signs known"
    words = [f"{verdict if result.converged else 'NOT converged'} ({printable(result.method)})"]
    if result.auction:
        words.append(f"after {counted(stats.rounds, 'round')}")
    words.append(f"in {stats.seconds:.3g} s")
    if stats.virtual_seconds is not None:
        words.append(f"({stats.virtual_seconds:.3g} s of virtual time)")
    worth = "" if result.welfare is None else f" Welfare {number(result.welfare)}."
    yield " ".join(words) + "." + worth
    if lag := result.lag:
        yield (
            f"Lag of {counted(int(lag['changes']), 'change')}: median {lag['median']:.3g} s, "
            f"longest {lag['longest']:.3g} s."
        )
    if stats.datagrams:
        each = f" ({stats.datagrams / stats.tree_links:.1f} each)" if stats.tree_links else ""
        yield (
            f"{counted(stats.datagrams, 'datagram')} on {counted(stats.tree_links, 'tree link')}"
            f"{each}, {stats.retransmissions:,} of them repeats, "
            f"in {counted(stats.processes, 'process', 'processes')}."
        )
