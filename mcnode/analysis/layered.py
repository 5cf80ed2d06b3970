"""The rules of layered groups. A link's quota is in no packet, so each holds for any quota."""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations, zip_longest

from mcnode.analysis.rules import ROUNDING, Charge, Fault, Rule
from mcnode.model.errors import counted
from mcnode.model.layers import layer_rates
from mcnode.model.messages import Answer, Question, Step

_MOST_LAPSED = 8
_TIES = 1e-6
"""Far above a node's own allowance, as a tie in a large subtree may be billed to a small one."""


def bill_faults(question: Question) -> Iterator[Fault]:
    for layer, (charge, size) in enumerate(zip(question.charges, question.layers, strict=False), 1):
        if charge < (cost := question.price * size) * (1 - ROUNDING):
            yield Rule.SHARES, f"it bills {charge:.9g} for layer {layer}, which costs {cost:.9g}"
            return


def worth_faults(question: Question, worths: Sequence[float]) -> Iterator[Fault]:
    """No child is billed more for its top layers than it said that they add."""
    taken, worths = len(question.charges), (0.0, *worths)
    for below in reversed(range(taken)):
        billed, added = sum(question.charges[below:]), worths[taken] - worths[below]
        if billed > added + _TIES * worths[taken]:
            message = f"it bills {billed:.9g} from layer {below + 1} up, which is worth {added:.9g}"
            yield Rule.LAYERS, message
            return


def payment_faults(question: Question, answer: Answer) -> Iterator[Fault]:
    """What is wrong with the purchase of a node's own receiver, given the node's TAKE."""
    if (own := answer.own) is None or question.step is not Step.TAKE:
        return
    paid, given = answer.payments, len(question.charges)
    if len(paid) > given:
        yield Rule.LAYERS, f"its receiver takes {counted(len(paid), 'layer')} of the {given} given"
    elif own.rate != layer_rates(question.layers)[len(paid)]:
        yield Rule.LAYERS, f"its receiver's rate is not that of {counted(len(paid), 'layer')}"
    elif not math.isclose(own.price, question._replace(charges=paid).charge, rel_tol=ROUNDING):
        yield Rule.SHARES, f"its receiver's payments do not come to its price, {own.price:.9g}"
    elif any(p > bill * (1 + ROUNDING) for p, bill in zip(paid, question.charges, strict=False)):
        yield Rule.SHARES, "its receiver pays more for a layer than the node is billed"


def junction_faults(question: Question, answer: Answer, below: Sequence[Charge]) -> Iterator[Fault]:
    """What is wrong with a junction's answer to TAKE, given its children's bills."""
    bills, firm, unsure = question.charges, [answer.payments], []
    margin = ROUNDING * sum(bills)
    for charge in below:
        asked = charge.exchange.question
        parts = zip(asked.charges, asked.layers, strict=False)
        shares = tuple(max(bill - asked.price * size, 0.0) for bill, size in parts)
        margin += ROUNDING * sum(asked.charges)
        if charge.firm:
            firm.append(shares)
        elif len(shares) <= len(bills):
            unsure.append(shares)
    if (most := max(map(len, firm + unsure))) != len(bills):
        yield Rule.LAYERS, f"it takes {counted(len(bills), 'layer')}, and the most below is {most}"
        return

    def total(parts: Sequence[Sequence[float]]) -> list[float]:
        return [sum(layer) for layer in zip_longest([0.0] * len(bills), *parts, fillvalue=0.0)]

    def wrong(least: list[float], most: list[float]) -> list[int]:
        return [
            n for n, bill in enumerate(bills) if not least[n] - margin <= bill <= most[n] + margin
        ]

    # A child that was not asked again still pays its share, unless it has been left out.
    unsure = [shares for shares in unsure if any(shares)]
    paid = total(firm + unsure)
    if not (unmet := wrong(paid, paid)):
        return
    if len(unsure) > _MOST_LAPSED:
        excused = not wrong(total(firm), paid)
    else:
        kept = (some for count in range(len(unsure)) for some in combinations(unsure, count))
        excused = any(not wrong(each, each) for each in (total([*firm, *some]) for some in kept))
    if not excused:
        n = unmet[0]
        yield (
            Rule.SHARES,
            f"its shares of layer {n + 1} come to {paid[n]:.9g}, not to {bills[n]:.9g}",
        )
