"""GML files, through networkx, once they are rid of what its parser refuses or misreads."""

import re

from mcnode.files.disk import decode_text
from mcnode.files.document import TOO_DEEP, line_at
from mcnode.model.errors import InputError
from mcnode.model.limits import MAX_NAME, MAX_NESTING
from mcnode.topology.extra import require
from mcnode.topology.graphs import from_networkx
from mcnode.topology.network import Network, check_size

_TOKEN = re.compile(
    r'(?P<string>"[^"]*+"?)|(?P<comment>#.*)|(?P<close>\])'
    r"|(?P<open>(?:\b(?P<block>(?i:graph|node|edge))\s*+)?\[)"
    r"|\b(?P<flag>multigraph\s++\d++|key\s++\d++)"
    rf"|(?<![\w.])(?:(?P<huge>\d{{{MAX_NAME}}})|(?P<mantissa>\d++)(?=[eE][-+]?\d++\b))"
)


def read_gml(data: bytes) -> Network:
    networkx = require("networkx", "Reading GML")
    lines = _prepared(decode_text(data)).split("\n")
    try:
        return from_networkx(lambda: networkx.parse_gml(lines, label="id"), "GML")[0]
    except InputError as error:
        raise InputError(re.sub(r"at \((\d+), \d+\)", r"at line \1", str(error))) from None


def _prepared(text: str) -> str:
    """The same graph on the same lines, as a multigraph, and within the limits."""
    depth = nodes = links = 0

    def mend(token: re.Match[str]) -> str:
        nonlocal depth, nodes, links
        found, kind = token[0], token.lastgroup
        newlines = "\n" * found.count("\n")
        if kind == "string":
            if found.count('"') < 2:
                problem = "a quote is not closed, here or above; close it"
                raise InputError(f"line {line_at(text, token.start())}: {problem}")
            return found.replace("\n", " ") + newlines
        if kind == "huge":
            raise InputError(
                f"line {line_at(text, token.start())}: a number is far too long; shorten it"
            )
        if kind == "mantissa":
            return f"{found}.0"  # networkx would read 1e+10 as 1, and a key e with the value 10.
        if kind == "close":
            depth -= 1
            return found
        if kind == "open":
            depth += 1
            if depth > MAX_NESTING:
                raise InputError(f"line {line_at(text, token.start())}: {TOO_DEEP}")
            block = (token["block"] or "").lower()
            nodes += block == "node"
            links += block == "edge"
            check_size(nodes=nodes, links=links)
            return found.lower() + (" multigraph 1 " if (block, depth) == ("graph", 1) else "")
        return newlines

    return _TOKEN.sub(mend, text)
