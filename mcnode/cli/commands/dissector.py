import click

from mcnode.files.disk import bundled, read_text


@click.command("dissector")
def command() -> None:
    """Print the Wireshark dissector, a Lua plugin.

    \b
    mcnode dissector > mcnode.lua
    wireshark -X lua_script:mcnode.lua run.pcapng
    """
    click.echo(read_text(bundled("protocol") / "mcnode.lua"), nl=False)
