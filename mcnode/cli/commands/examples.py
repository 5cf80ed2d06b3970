import click

from mcnode.files.disk import read_text
from mcnode.files.scenario_file import example_path, examples
from mcnode.report.columns import columns


@click.command("examples")
@click.argument("name", required=False)
def command(name: str | None) -> None:
    """List the bundled scenarios, or print one.

    Any command takes one as example:NAME. To edit one: mcnode examples video > video.toml
    """
    if name:
        click.echo(read_text(example_path(name)), nl=False)
        return
    titles = [[each, read_text(path).partition("\n")[0][2:]] for each, path in examples().items()]
    click.echo("\n".join(columns(titles)))
