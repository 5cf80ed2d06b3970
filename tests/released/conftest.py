"""Every released version, taken from git. Each test here runs once for each of them."""

import io
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

from tests.fleet import Fleet
from tests.support import ROOT

RELEASES = {
    "0.1.0": "695e22a10b555846ba134fc1dedd0af7eabf9caf",
}


def _git(*arguments, **options):
    return subprocess.run(["git", "-C", ROOT, *arguments], capture_output=True, **options)


@pytest.fixture(scope="session", params=RELEASES)
def release(request, tmp_path_factory):
    """The folder that holds the release's files."""
    commit = RELEASES[request.param]
    if not shutil.which("git") or _git("cat-file", "-e", commit).returncode:
        pytest.skip(f"release {request.param} is not in this checkout's git history")
    folder = tmp_path_factory.mktemp("release")
    with tarfile.open(fileobj=io.BytesIO(_git("archive", commit, check=True).stdout)) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)  # From Python 3.11.4.
        archive.extractall(folder)
    return folder


@pytest.fixture(scope="session")
def old(release):
    """The words that, put before `python -m mcnode`, make it run the release."""
    return [sys.executable, str(Path(__file__).with_name("enter.py")), str(release)]


@pytest.fixture
def fleet(tmp_path, old):
    """What is started for the nodes in `fleet.old` runs the release. None stands for `ctl`."""
    fleet = Fleet(tmp_path, lambda node: old if node in fleet.old else [])
    fleet.old = set()
    yield fleet
    fleet.close()
