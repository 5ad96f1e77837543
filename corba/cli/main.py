"""The `corba` command. It imports only the subcommand that is asked for, since the others would double its start."""

import sys
from pkgutil import resolve_name
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperGroup

from corba.cli.running import make_app, run_app
from corba.version import VERSION

_HELP = "Schedule coflows: choose a route and a rate for each flow, so that the last finishes as early as it can."
# By heading and name: where a command is in corba.cli, and its line in the overview.
_COMMANDS = {
    "On files": {
        "plan": ("local:plan", "Choose routes and rates for a coflow."),
        "compare": ("local:compare", "Plan a coflow with every algorithm."),
        "network": ("local:network", "Print a network as node-link JSON."),
        "collective": ("collective:collective", "Print an all-reduce or another collective as a coflow."),
    },
    "In simulation": {
        "workload": ("workload:workload", "Print random coflows that offer a load to a network."),
        "simulate": ("simulate:app", "Run schedulers on random traffic, a trace or training jobs."),
        "reproduce": ("simulate:reproduce", "Repeat the paper's evaluation."),
    },
    "On a running controller": {
        "submit": ("remote:submit", "Register a coflow."),
        "status": ("remote:status", "List coflows, or show one."),
        "wait": ("remote:wait", "Wait for a coflow to end."),
        "complete": ("remote:complete", "Say that a coflow is sent."),
        "cancel": ("remote:cancel", "Cancel a coflow."),
        "jobs": ("remote:jobs", "List the jobs that agents see, and why any is not scheduled."),
        "topology": ("remote:topology", "Show the live network."),
    },
    "For its operator": {
        "set": ("operating:set_terms", "Change a live coflow's weight."),
        "drain": ("operating:drain", "Move traffic off a switch or a link."),
        "undrain": ("operating:undrain", "Let traffic back."),
        "history": ("operating:history", "Print the ended coflows, for the simulator."),
    },
}
_PLACES = {name: place for commands in _COMMANDS.values() for name, (place, _) in commands.items()}


class _Overview(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        for heading, commands in _COMMANDS.items():
            with formatter.section(heading):
                formatter.write_dl([(name, line) for name, (_, line) in commands.items()])


def _show_version(asked: bool) -> None:
    if asked:
        print(f"corba {VERSION}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


def main() -> NoReturn:
    """The entry point."""
    words = [word for word in sys.argv[1:] if word != "--"]
    app = make_app(_HELP)
    app.callback(cls=_Overview)(_options)
    if not words or words[0].startswith("-"):
        app.rich_markup_mode = None  # for the overview, as Rich takes as long to load as all the rest
    for name, place in _PLACES.items():
        # The others only lend their names, for the hint after a misspelling.
        command = resolve_name(f"corba.cli.{place}") if name in words[:1] else _options
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    run_app(app)
