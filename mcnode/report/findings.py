"""An analysis of a capture in words, for the terminal and for the page."""

from collections.abc import Iterator

from mcnode.analysis.conclusion import Analysis, LinkAnalysis, View
from mcnode.analysis.rebuild import Pending
from mcnode.analysis.rules import Violation
from mcnode.capture.merge import MergedFrame
from mcnode.model.errors import counted, listed, printable, quoted
from mcnode.report import text
from mcnode.report.columns import columns, number

TRAFFIC_HEADING = ["group", "link", "datagrams", "repeats", "dropped", "round trips", "mean ms"]
_FEW_FILES = 8
_FEW_LINKS = 15
_FEW_VIOLATIONS = 20
_UNSETTLED = {
    None: "the capture lacks some last answers",
    Pending.CHANGE: "these are the last epoch's rates, and a change waits for the next",
    Pending.TRIAL: "the last epoch only tried an auction's prices",
}


def describe(analysis: Analysis, *, everything: bool) -> Iterator[str]:
    result, links = analysis.result, analysis.links
    if result.groups:
        for line in text.describe(result, everything=everything):
            if line.startswith(("Converged", "NOT converged")):
                break  # A run's closing lines count processes, which a capture does not show.
            yield line
    if not everything and len(links) > text.MOST_ROWS:
        links = busiest(analysis, _FEW_LINKS)
        yield f"The {len(links)} links with the most repeats, of {len(analysis.links):,}"
    if links:
        yield from columns([TRAFFIC_HEADING, *map(traffic_row, links)], right=range(2, 7))
        yield ""
    yield from map(printable, (*progress(analysis), *caveats(analysis)))
    shown = analysis.violations if everything else analysis.violations[:_FEW_VIOLATIONS]
    yield verdict(analysis)
    for violation in shown:
        yield printable(f"  {where(violation, analysis)}: {violation.message} ({violation.rule})")
    if len(shown) < analysis.violation_count:
        yield f"  ... and {analysis.violation_count - len(shown):,} more."


def busiest(analysis: Analysis, most: int) -> list[LinkAnalysis]:
    return sorted(analysis.links, key=lambda k: (-k.traffic.repeats, -k.traffic.datagrams))[:most]


def traffic_row(link: LinkAnalysis) -> list[str]:
    traffic, seconds = link.traffic, link.traffic.round_trip_seconds
    counts = traffic.datagrams, traffic.repeats, traffic.dropped, traffic.round_trips
    mean = number(None) if seconds is None else f"{seconds * 1000:.2f}"
    return [link.group, f"{link.parent} → {link.child}", *(f"{n:,}" for n in counts), mean]


def progress(analysis: Analysis) -> Iterator[str]:
    result, stats = analysis.result, analysis.result.stats
    if not result.method:
        yield "NOT converged: no Reset can be read. Start the capture before the prices change."
        return
    if result.converged:
        yield f"Converged ({result.method}) in {stats.seconds:.3g} s."
    else:
        yield f"NOT converged ({result.method}): {_UNSETTLED[analysis.pending]}."
    yield (
        f"{counted(stats.datagrams, 'datagram')} from the first Reset on, "
        f"{stats.retransmissions:,} of them repeats."
    )
    epochs = analysis.epochs
    fates = [f"{epochs.checked:,} checked"]
    fates += [f"{epochs.partly_checked:,} checked in part"] * bool(epochs.partly_checked)
    fates += [f"{epochs.unfinished:,} given up or unfinished"] * bool(epochs.unfinished)
    trials = f" ({epochs.on_trial:,} on trial)" * bool(epochs.on_trial)
    yield f"{counted(epochs.seen, 'epoch')} seen{trials}: {', '.join(fates)}."


def caveats(analysis: Analysis) -> Iterator[str]:
    """What the capture does not show."""
    if len(analysis.files) > 1:
        some = [f"{number}: {file}" for number, file in enumerate(analysis.files[:_FEW_FILES], 1)]
        more = ", ..." * (len(analysis.files) > _FEW_FILES)
        yield f"Merged by time from {len(analysis.files):,} files ({', '.join(some)}{more})."
    beyond = f" It does not show what lies beyond {listed(analysis.open_ends)}."
    if analysis.view is View.ONE_HOST:
        yield f"This is one host's view, that of {quoted(analysis.host)}.{beyond}"
    elif analysis.view is View.PARTIAL:
        yield "The capture shows only parts of the trees." + beyond * bool(analysis.open_ends)
    elif analysis.host:
        yield (
            f"Every datagram is to or from {quoted(analysis.host)}, so this may be one host's "
            "view, but nothing in it points to further nodes."
        )
    if analysis.result.method and (idle := sum(not link.trail for link in analysis.links)):
        yield (
            f"No Reset was seen on {counted(idle, 'link')}. A subtree that has not changed is not "
            "asked again, so its rates may be older than the capture."
        )
    if analysis.duplicates:
        yield f"Seen more than once, and counted once: {counted(analysis.duplicates, 'datagram')}."
    if analysis.missed:
        yield f"Sent, but not in the capture: at least {counted(analysis.missed, 'datagram')}."
    checked, seen = analysis.junction_answers
    if checked < seen:
        yield (
            f"The shares behind {seen - checked:,} of {counted(seen, 'final answer')} from "
            "junctions could not be checked, for want of their children's packets."
        )


def verdict(analysis: Analysis) -> str:
    if not analysis.violation_count:
        return f"No rule is broken in {counted(analysis.packets, 'packet')}."
    return f"{counted(analysis.violation_count, 'violation')} of the protocol's rules:"


def where(violation: Violation, analysis: Analysis) -> str:
    first, *others = (
        f"{frame.number} of {analysis.files[frame.file]}"
        if isinstance(frame, MergedFrame)
        else str(frame)
        for frame in violation.frames
    )
    place = f"frame {first}" + f" (with {', '.join(others)})" * bool(others)
    if violation.epoch is not None:
        place += f", epoch {violation.epoch}"
    if violation.sender:
        place += f", {analysis.names[violation.sender]} → {analysis.names[violation.recipient]}"
    return place
