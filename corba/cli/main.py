"""The `corba` command and its subcommands."""

from typing import Annotated, NoReturn

import typer

from corba.cli import local, remote, simulate
from corba.cli.running import make_app, run_app
from corba.version import VERSION

app = make_app(
    "Schedule coflows: choose a route and a rate for each flow, so that the last finishes as early as it can."
)
for command in (local.plan, local.compare, local.network):
    app.command(rich_help_panel="On files")(command)
app.command(rich_help_panel="In simulation")(simulate.reproduce)
app.add_typer(simulate.app, name="simulate", rich_help_panel="In simulation")
for remote_command in (remote.submit, remote.status, remote.wait, remote.cancel, remote.topology):
    app.command(rich_help_panel="On a running controller")(remote_command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"corba {VERSION}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


def main() -> NoReturn:
    """The entry point."""
    run_app(app)
