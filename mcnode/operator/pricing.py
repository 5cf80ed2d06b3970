"""The operator's procedure for setting one link's price by hand."""

from mcnode.files.operator_file import Deployment
from mcnode.model.errors import McnodeError
from mcnode.model.scenario import Ends
from mcnode.operator.health import no_answer
from mcnode.operator.inquiry import Inquiry, check_replies
from mcnode.operator.machine import Procedure


def set_price(
    deployment: Deployment, inquiry: Inquiry, link: Ends, price: float
) -> Procedure[None]:
    parent, child = link
    replies = yield from inquiry.ask([parent], {"do": "set-price", "prices": {child: price}})
    check_replies(replies)
    if not replies:
        silence = no_answer(parent, deployment.addresses[parent])
        raise McnodeError(f"the price was not acknowledged: {silence}")
