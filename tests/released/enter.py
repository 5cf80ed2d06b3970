"""`enter.py FOLDER python -m MODULE ...` runs the module with FOLDER's mcnode, or not at all.

The installed package, PYTHONPATH and the working folder all lead to today's code instead.
"""

import importlib
import os
import runpy
import sys
from pathlib import Path

if __name__ == "__main__":
    folder, _, _, *sys.argv = sys.argv[1:]
    sys.path.insert(0, folder)
    os.environ.update(PYTHONPATH=folder, PYTHONSAFEPATH="1")  # For the processes that it starts.
    found = Path(importlib.import_module("mcnode").__file__).parent
    assert found == Path(folder, "mcnode"), f"{found} is not the release"
    runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
