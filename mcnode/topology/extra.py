"""The libraries of the `topology` extra, which are loaded only when a format needs them."""

import importlib
from types import ModuleType

from mcnode.model.errors import McnodeError


def require(library: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(library)
    except ImportError:
        raise McnodeError(
            f"{purpose} needs {library}, which is not installed; in a clone of mcnode, run "
            'pip install ".[topology]" (files other than GML import without it)'
        ) from None
