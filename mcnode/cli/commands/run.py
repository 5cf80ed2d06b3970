import importlib.util
from pathlib import Path
from typing import Any

import click
import trio

from mcnode.cli import observe
from mcnode.daemon import logs
from mcnode.daemon.service import Options, Service
from mcnode.files.node_file import NODE_FILE
from mcnode.model.address import HostPort, parse_address
from mcnode.model.errors import InputError, counted, printable, quoted

_PATH = click.Path(path_type=Path, readable=False)


@click.command("run")
@click.argument("path", metavar="NODE_TOML", type=_PATH)
@click.option("--check", is_flag=True, help="Check the node's files, and exit.")
@click.option("--keys", type=_PATH, help="Read this key file, not the one that NODE_TOML names.")
@click.option(
    "--state", type=_PATH, help="Keep prices here. By default, state.json beside NODE_TOML."
)
@click.option(
    "--socket", type=_PATH, help="Offer rates here. By default, rates.sock beside NODE_TOML."
)
@click.option("--metrics", metavar="[HOST:]PORT", help="Serve Prometheus metrics, on loopback.")
@click.option(
    "--log-format",
    type=click.Choice(logs.FORMATS, case_sensitive=False),
    default="auto",
    help="By default journald under systemd, and otherwise text.",
)
@click.option("-v", "--verbose", is_flag=True, help="Log routine drops too.")
@click.option("--insecure", is_flag=True, help="Listen beyond loopback even without keys.")
@observe.capture_option
def command(
    path: Path, check: bool, metrics: str | None, log_format: str, verbose: bool, **rest: Any
) -> None:
    """Run one node's daemon.

    NODE_TOML comes from mcnode deploy. SIGHUP reloads it and the keys; SIGTERM stops the daemon.
    """
    path = path / NODE_FILE if path.is_dir() else path
    options = Options(path=path, metrics=_metrics_address(metrics), **rest)
    site = options.read()
    service = Service(options, site)
    if check:
        click.echo(
            f"{printable(str(path))} is valid: node {quoted(site.config.name)} on {site.listen}, "
            f"{counted(len(site.neighbours), 'neighbour')}, "
            f"{counted(len(site.config.roles), 'group')}."
        )
        return
    logs.configure(log_format, site.config.name, verbose=verbose)
    trio.run(service.run)


def _metrics_address(text: str | None) -> HostPort | None:
    if text is None:
        return None
    if importlib.util.find_spec("prometheus_client") is None:
        raise InputError(
            "--metrics needs prometheus-client, which is not installed; in a clone of mcnode, "
            'run pip install ".[metrics]"'
        )
    port = text.removeprefix(":")
    return parse_address(
        "--metrics", f"127.0.0.1:{port}" if port.isdigit() else text, wildcard=True
    )
