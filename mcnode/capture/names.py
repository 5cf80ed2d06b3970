"""The names behind the ids in packets' headers."""

from collections.abc import Iterable, Iterator

from mcnode.wire.layout import MAX_NAME_BYTES
from mcnode.wire.packets import OPERATOR_BIT, Header, Hello, name_id

_LONGEST_CHARACTER = 4
_MOST_BYTES, _BYTES_EACH = 1 << 27, 150


def hexadecimal(number: int) -> str:
    return f"{number:016x}"


class Names:
    def __init__(self, names: Iterable[str] = ()) -> None:
        self._names = {name_id(name): name for name in names}
        self._room = _MOST_BYTES

    def __getitem__(self, identity: int) -> str:
        """The name, or while it is unknown the id."""
        if identity & OPERATOR_BIT:
            return "operator"
        return self._names.get(identity) or hexadecimal(identity)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names.values())

    def learn(self, name: str) -> None:
        self._keep(name_id(name), name)

    def hear(self, header: Header, hello: Hello) -> None:
        """A name counts only if it hashes to its id, or is long enough to have been cut."""
        for identity, name in ((header.sender, hello.node_name), (header.group, hello.group_name)):
            if identity in self._names:
                continue
            if name_id(name) == identity:
                self._keep(identity, name)
            elif len(name.encode()) > MAX_NAME_BYTES - _LONGEST_CHARACTER:
                self._keep(identity, f"{name}...{hexadecimal(identity)}")

    def _keep(self, identity: int, name: str) -> None:
        """A small gzipped file can hold more names than memory does. Those show as ids."""
        if self._room > 0 and self._names.get(identity) != name:
            self._names[identity] = name
            self._room -= _BYTES_EACH + len(name)
