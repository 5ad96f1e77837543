"""The arguments and options that several commands take."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperOption

from corba.cli.running import warn
from corba.scheduling.algorithms import ALGORITHMS, check_algorithm
from corba.scheduling.policy import POLICIES, check_policy
from topology.errors import InputError

if TYPE_CHECKING:
    from topology.model import Network


def _hide_types_of_flags() -> None:
    """Newer Typers show <bool> after each flag, even their own --help, as if it took a value. No setting stops that."""
    if shown := getattr(TyperOption, "display_type_rich", None):

        def unless_flag(option: TyperOption, ctx: Any) -> Any:
            return None if option.is_flag else shown(option, ctx)

        TyperOption.display_type_rich = unless_flag  # type: ignore[method-assign, assignment]


_hide_types_of_flags()


def _known_algorithm(name: str) -> str:
    return _known_algorithms([_the_last("--algorithm", name)])[0]


def _known_algorithms(names: list[str] | None) -> list[str]:
    for name in names or ():
        check_algorithm(name)
    return names or []


def _known_policy(name: str) -> str:
    return _known_policies([_the_last("--policy", name)])[0]


def _known_policies(names: list[str] | None) -> list[str]:
    for name in names or ():
        check_policy(name)
    return names or []


def _the_last(option: str, value: str) -> str:
    """Typer keeps only the last of a repeated option, and does not say so."""
    if sum(word.partition("=")[0] == option for word in sys.argv) > 1:
        warn(f"this command takes one {option}, so it runs only {value}; a compare command takes several")
    return value


def in_a_folder(path: Path | None) -> Path | None:
    """Refuse before a long run what would fail after it."""
    if path and not path.parent.is_dir():
        raise InputError(str(path), "there is no folder of that name to write in")
    return path


def a_picture(path: Path | None) -> Path | None:
    """Likewise, for a file that is to be drawn."""
    if path:
        from corba.drawing import check_plot_name  # imports Matplotlib

        check_plot_name(path)
    return in_a_folder(path)


def read_given_network(source: str, capacity: str | None, capacity_unit: str | None, hosts: str | None) -> "Network":
    """Read a network as its three options say."""
    from corba.collectives.hosts import parse_hosts
    from topology.reading import read_network

    return read_network(source, capacity, capacity_unit=capacity_unit, hosts=parse_hosts(hosts or ()))


_OWN = "or your own as module:function"
CoflowArgument = Annotated[
    str, typer.Argument(metavar="COFLOW", help="A file of flows or a traffic matrix, or - for standard input.")
]
NetworkOption = Annotated[
    str, typer.Option("--network", metavar="NETWORK", help="A network file, or a generator such as fattree:k=4.")
]
CapacityOption = Annotated[
    str | None, typer.Option(metavar="RATE", help="The capacity of links that state none, such as 10Gbps.")
]
CapacityUnitOption = Annotated[
    str | None, typer.Option(metavar="UNIT", help="What the network's plain rates count, such as Mbps; else bit/s.")
]
HostsOption = Annotated[
    str | None, typer.Option(metavar="LIST", help="Nodes that are hosts and so never forward, such as 'a,b,h[1-64]'.")
]
AlgorithmOption = Annotated[
    str, typer.Option(metavar="NAME", callback=_known_algorithm, help=f"One of {', '.join(ALGORITHMS)}, {_OWN}.")
]
AlgorithmsOption = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME", callback=_known_algorithms, help=f"One of ours, {_OWN}; repeat it to name several."),
]
PolicyOption = Annotated[
    str, typer.Option(metavar="NAME", callback=_known_policy, help=f"One of {', '.join(POLICIES)}, {_OWN}.")
]
PoliciesOption = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME", callback=_known_policies, help=f"Repeat it for each to compare: {', '.join(POLICIES)}, {_OWN}."
    ),
]
SeedOption = Annotated[int, typer.Option(metavar="N", min=0, help="The same seed gives the same result.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON instead of tables.")]


IntervalOption = Annotated[
    float, typer.Option(metavar="SECONDS", help="How often rates are revised while no coflow arrives or ends.")
]
CsvOption = Annotated[
    Path | None,
    typer.Option(metavar="FILE", dir_okay=False, callback=in_a_folder, help="Also write each result as CSV."),
]
