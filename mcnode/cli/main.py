"""The `mcnode` command. It loads only the subcommand that is asked for, and owns exit statuses."""

import gc
import importlib
import io
import os
import sys
from pkgutil import iter_modules

import click

from mcnode import __version__
from mcnode.cli import commands
from mcnode.model.errors import InputError, McnodeError

_MODULES = {module.name.rstrip("_"): module.name for module in iter_modules(commands.__path__)}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        module = importlib.import_module(f"{commands.__name__}.{_MODULES[cmd_name]}")
        command: click.Command = module.command
        return command

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except McnodeError as error:
            click.echo(f"Error: {error}", err=True)
            ctx.exit(2 if isinstance(error, InputError) else 1)
        except BrokenPipeError:
            raise  # click ends quietly, as `mcnode ... | head` should.
        except OSError as error:
            where = f"{os.fsdecode(error.filename)!r}: " if error.filename else ""
            click.echo(f"Error: {where}{error.strerror or error}", err=True)
            ctx.exit(1)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="mcnode")
@click.pass_context
def cli(context: click.Context) -> None:
    """Split link prices optimally along multicast trees.

    To see it work: mcnode testbed example:two-level

    Exit status: 0 converged, 2 bad input, 3 not converged, 1 anything else.
    """
    # These build millions of objects and keep nearly all of them.
    if context.invoked_subcommand in ("generate", "simulate", "solve", "testbed"):
        gc.set_threshold(100_000, 100)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # Names may outdo the terminal's locale.
    cli(prog_name="mcnode")
