"""The errors that mcnode raises on purpose, and how users' text appears in them."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice


class McnodeError(Exception):
    """A failure that its message explains to the user."""


class InputError(McnodeError, ValueError):
    """A file, option or argument is wrong. The message names the place and the cure."""


def printable(text: str) -> str:
    """Escape whatever could move a terminal's cursor or forge a log line."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def quoted(text: object) -> str:
    shown = printable(str(text))
    return f'"{shown}"' if len(shown) <= 80 else f'"{shown[:77]}..."'


def listed(names: Iterable[str], most: int = 8) -> str:
    everything = list(names)
    more = f" and {len(everything) - most} more" if len(everything) > most else ""
    return ", ".join(map(quoted, everything[:most])) + more


def counted(count: int, thing: str, things: str = "") -> str:
    return f"{count:,} {thing if count == 1 else things or thing + 's'}"


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A ' (did you mean ...?)' for the closest choice, or nothing."""
    folded = {choice.casefold(): choice for choice in islice(choices, 20_000)}
    close = difflib.get_close_matches(word[:100].casefold(), folded, n=1)
    return f" (did you mean {quoted(folded[close[0]])}?)" if close else ""


@contextmanager
def at(place: object) -> Iterator[None]:
    """Put `place` in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{printable(str(place))}: {error}") from None
