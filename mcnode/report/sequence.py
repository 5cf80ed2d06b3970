"""A message sequence chart of the nodes nearest the source."""

from collections.abc import Collection, Iterator

from mcnode.analysis.conclusion import Analysis
from mcnode.analysis.excerpt import Excerpt
from mcnode.capture.fields import type_of
from mcnode.capture.packet import Packet
from mcnode.model.errors import counted
from mcnode.report import packets
from mcnode.report.forest import Forest
from mcnode.report.markup import WIDTH, Markup, clipped, remark, svg, tag, tip
from mcnode.report.narrowing import milliseconds
from mcnode.wire.packets import DemandInterval, Reset

_ROW = 19
_MOST_WORDS = 72
_LANES_FROM, _LANES_TO, _WORDS = 170, 620, 660


def sequence_section(forest: Forest, excerpt: Excerpt, analysis: Analysis) -> Iterator[Markup]:
    if not excerpt.first:
        yield remark("The capture has no Reset of this group.")
        return
    nodes = _depth_first(excerpt, None)
    step = (_LANES_TO - _LANES_FROM) / max(len(nodes) - 1, 1)
    lanes = {node: _LANES_FROM + index * step for index, node in enumerate(nodes)}
    broken = {violation.frames[0] for violation in analysis.violations}
    rows: list[Packet | None] = [*excerpt.first, *[None] * bool(excerpt.omitted), *excerpt.last]
    height = len(rows) * _ROW + 8
    heads, drawn = [tag("text", "frame", x=44, y=40, class_="small end")], []
    for index, (node, x) in enumerate(lanes.items()):
        name = analysis.names[node]
        # Names take turns between two heights, so that each has the width of two lanes.
        y, label = 40 - 16 * (index % 2), clipped(name, min(int(step / 4), 26))
        heads.append(tag("text", tip(name), label, x=x, y=y, class_="name middle"))
        colour = forest.colour(name)
        drawn.append(tag("line", x1=x, x2=x, y1=0, y2=height, stroke=colour, class_="lane"))
    for index, packet in enumerate(rows):
        y = 12 + index * _ROW
        if packet:
            drawn.append(_message(packet, lanes, y, analysis.began, broken))
        else:
            gap = f"… {counted(excerpt.omitted, 'message')} left out …"
            drawn.append(tag("text", gap, x=_WORDS, y=y + 4, class_="name"))
    some = f" of the first {len(nodes)} nodes" * (len(nodes) < len(forest.nodes))
    yield remark(
        f"The Resets (blue) and answers (orange){some}, in the order of the capture. A dashed "
        "arrow was dropped, and a red one breaks a rule."
    )
    head = tag("div", svg(WIDTH, 46, "The nodes", heads), class_="heads")
    chart = svg(WIDTH, height, f"Messages of group {forest.name}", drawn)
    yield tag("div", head, chart, class_="sequence")


def _depth_first(excerpt: Excerpt, top: int | None) -> list[int]:
    below = (node for node, parent in excerpt.parents.items() if parent == top)
    return [each for node in below for each in (node, *_depth_first(excerpt, node))]


def _message(
    packet: Packet, lanes: dict[int, float], y: float, zero: float, broken: Collection[int]
) -> Markup:
    header, body = packet.header, packet.body
    assert header is not None
    kind, words = "other", f"{type_of(packet)} #{header.number}"
    if isinstance(body, Reset):
        kind, words = "reset", f"{words} {packets.asked(body.question)}"
    elif isinstance(body, DemandInterval):
        kind, words = "answer", f"#{header.number} {packets.answered(body.answer)}"
    start, end = lanes[header.sender], lanes[header.recipient]
    back = 7 if start > end else -7
    style = f"{kind}{' dropped' * packet.seen.dropped}{' broken' * (packet.frame in broken)}"
    return tag(
        "g",
        tag("rect", x=0, y=y - 9, width=WIDTH, height=_ROW),
        tag("text", str(packet.frame), x=44, y=y + 4, class_="small end"),
        tag("text", milliseconds(packet.seen.time - zero), x=130, y=y + 4, class_="small end"),
        tag("line", x1=start, x2=end + back, y1=y, y2=y),
        tag("path", d=f"M{end:.1f},{y:.0f}l{back},-4v8z"),
        tag("text", tip(words), clipped(words, _MOST_WORDS), x=_WORDS, y=y + 4, class_="words"),
        class_=f"message {style}",
    )
