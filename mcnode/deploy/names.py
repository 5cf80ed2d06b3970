"""Safe stand-ins for nodes' names, as folders and as systemd instances."""

import hashlib
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping

# No separator, no leading dot or dash, and nothing that a shell glob or Ansible would expand.
_FOLDER = re.compile(r"\w(?:[\w .,+@=-]{0,58}\w)?")
_INSTANCE = re.compile(r"\w[\w.-]{0,59}", re.ASCII)


def folder_names(
    nodes: Iterable[str], earlier: Mapping[str, str], reserved: Collection[str]
) -> dict[str, str]:
    """A node's own name where that is safe, even on a disk that ignores case and accents' form."""
    folders, taken = {}, set(map(_folded, [*reserved, *earlier.values()]))
    for node in nodes:
        folder = earlier.get(node)
        if folder is None:
            folder = node if is_safe(node) else _encoded(node)
            while _folded(folder) in taken:
                folder = _encoded(folder)
        taken.add(_folded(folder))
        folders[node] = folder
    return folders


def is_safe(folder: str) -> bool:
    return bool(_FOLDER.fullmatch(folder))


def instance_name(folder: str) -> str:
    return folder if _INSTANCE.fullmatch(folder) else _encoded(folder)


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKD", name).casefold()


def _encoded(name: str) -> str:
    letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    stem = "-".join(re.findall(r"\w+", letters))[:40] or "node"
    return f"{stem}-{hashlib.sha256(name.encode()).hexdigest()[:10]}"
