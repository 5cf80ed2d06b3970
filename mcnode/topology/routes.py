"""Shortest paths and connected parts. networkx has both, but CSV must import without it."""

import heapq
from collections import defaultdict
from collections.abc import Iterable, Mapping

from mcnode.model.scenario import Ends, Tree


class Routes:
    def __init__(self, links: Iterable[Ends]) -> None:
        self._children: dict[str, list[str]] = defaultdict(list)
        for parent, child in links:
            self._children[parent].append(child)

    def reached_from(self, start: str) -> set[str]:
        """With `start` itself."""
        reached, queue = {start}, [start]
        for node in queue:
            fresh = [child for child in self._children.get(node, ()) if child not in reached]
            reached.update(fresh)
            queue += fresh
        return reached

    def shortest_tree(self, source: str, lengths: Mapping[Ends, float]) -> Tree:
        """Dijkstra's algorithm. Ties go to the fewest hops, and then to the first name."""
        tree: Tree = {}
        heap = [(0.0, 0, source, source)]
        while heap:
            distance, hops, node, parent = heapq.heappop(heap)
            if node in tree:
                continue
            tree[node] = parent
            for child in self._children.get(node, ()):
                if child not in tree:
                    heapq.heappush(heap, (distance + lengths[node, child], hops + 1, child, node))
        del tree[source]
        return tree


def parts(links: Iterable[Ends]) -> list[set[str]]:
    """The connected parts, whatever the links' directions, with the largest first."""
    both_ways = [pair for ends in links for pair in (ends, ends[::-1])]
    routes = Routes(both_ways)
    found: list[set[str]] = []
    seen: set[str] = set()
    for node, _ in both_ways:
        if node not in seen:
            found.append(routes.reached_from(node))
            seen |= found[-1]
    return sorted(found, key=len, reverse=True)
