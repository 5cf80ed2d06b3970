import pytest
from click.testing import CliRunner

from mcnode.cli.main import cli
from mcnode.topology.api import import_topology


@pytest.fixture
def imported(tmp_path):
    """Import text or bytes as a file. Gives the scenario, and the notes as one text."""

    def run(content, name="net.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        notes = []
        scenario = import_topology(path, notes=notes.append, **options)
        return scenario, "\n".join(notes)

    return run


@pytest.fixture
def capacities(imported):
    """Import, and give each directed link's capacity by its ends."""
    return lambda *file, **options: {
        k.ends: k.capacity for k in imported(*file, **options)[0].links
    }


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Run mcnode in this process and in an empty folder, and check its exit status."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        done = CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)
        assert done.exit_code == status, done.stderr
        return done

    return run
