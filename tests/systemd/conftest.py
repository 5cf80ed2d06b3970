import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ROOT
from tests.systemd.guest import Guest
from tests.systemd.site import Site, build_wheel


@pytest.fixture(scope="session")
def guest(tmp_path_factory):
    image = Path(os.environ.get("IMAGE", ROOT / "build" / "guest")).resolve()
    with Guest(image, tmp_path_factory.mktemp("guest")) as guest:
        yield guest


@pytest.fixture(scope="session")
def site(guest, tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    wheel, needed = build_wheel(ROOT, folder / "dist"), folder / "wheels"
    version = guest.run("python3 -c 'import sys; print(*sys.version_info[:2], sep=\".\")'")
    download = [sys.executable, "-m", "pip", "download", "--quiet", "--only-binary", ":all:"]
    subprocess.run(
        [*download, "--python-version", version, "--dest", needed, f"{wheel}[metrics]"], check=True
    )
    for name in ("mcnode", "numpy", "scipy"):  # The image has the last two.
        for path in needed.glob(f"{name}-*"):
            path.unlink()
    guest.put(needed, "/opt/wheels")
    shutil.rmtree(needed)
    return Site(guest, folder, wheel)
