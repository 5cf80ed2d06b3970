"""The operator's procedures for setting prices by hand. Each returns its warnings."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

from mcnode.files.operator_file import Deployment
from mcnode.model.errors import McnodeError, listed
from mcnode.model.scenario import Ends
from mcnode.node.control import Message
from mcnode.operator.health import endless, no_answer
from mcnode.operator.inquiry import Inquiry, refusal
from mcnode.operator.machine import Call, Procedure, Replies


def set_price(
    deployment: Deployment, inquiry: Inquiry, link: Ends, price: float
) -> Procedure[list[str]]:
    parent, child = link
    requests = {parent: {"do": "set-price", "prices": {child: price}}}
    return (yield from _change(deployment, inquiry, requests, frees=price == 0))


def reset_prices(
    deployment: Deployment, inquiry: Inquiry, links: Iterable[Ends]
) -> Procedure[list[str]]:
    """Go back to the prices in the nodes' own files."""
    children, free = defaultdict(list), {link.ends for link in deployment.links if not link.price}
    frees = False
    for parent, child in sorted(links):
        children[parent].append(child)
        frees |= (parent, child) in free
    requests = {node: {"do": "reset-price", "children": each} for node, each in children.items()}
    return (yield from _change(deployment, inquiry, requests, frees=frees))


def _change(
    deployment: Deployment, inquiry: Inquiry, requests: Mapping[str, Message], *, frees: bool
) -> Procedure[list[str]]:
    if len(requests) > 1:
        replies = yield from inquiry.ask(requests, {"do": "report", "brief": True})
        if trouble := _trouble(deployment, requests, replies):
            raise McnodeError(f"no price was changed: {trouble}")
    replies = yield Call(requests, inquiry.patience)
    if trouble := _trouble(deployment, requests, replies):
        if done := [node for node, reply in replies.items() if "error" not in reply]:
            raise McnodeError(f"only the prices at {listed(done)} were changed: {trouble}")
        raise McnodeError(f"the price was not acknowledged: {trouble}")
    if not frees:
        return []
    # The operator knows no utility, so only the split can tell what a free link leaves unbounded.
    survey = yield from inquiry.await_result(inquiry.patience)
    return list(endless(inquiry.in_force(survey)))


def _trouble(deployment: Deployment, nodes: Iterable[str], replies: Replies) -> str | None:
    silent = (no_answer(node, deployment.addresses[node]) for node in nodes if node not in replies)
    return refusal(replies) or next(silent, None)
