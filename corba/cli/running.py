"""Running a command: its exit status, and errors and warnings without a traceback."""

import io
import sys
import warnings
from typing import NoReturn

import typer

from corba.errors import CorbaError
from topology.errors import InputError, InputWarning
from topology.text.places import printable, printable_lines

COULD_NOT_BE_DONE = 1
BAD_INPUT = 2
INTERRUPTED = 130


def make_app(help: str) -> typer.Typer:
    """A command with subcommands, set up as all of ours are."""
    return typer.Typer(
        help=help,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )


def run_app(app: typer.Typer) -> NoReturn:
    """Run the command line and exit."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the terminal cannot encode is no reason to fail
    warnings.showwarning = lambda message, *_, **__: warn(str(message))
    warnings.simplefilter("always", InputWarning)
    try:
        app()
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    except InputError as error:
        _fail(str(error), BAD_INPUT)
    except MemoryError:
        _fail("out of memory", COULD_NOT_BE_DONE)
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error), COULD_NOT_BE_DONE)
    except CorbaError as error:
        _fail(str(error), COULD_NOT_BE_DONE)
    sys.exit(0)


def warn(message: str) -> None:
    """Say it on standard error, and go on."""
    print("warning:", printable(message), file=sys.stderr)


def _fail(message: str, status: int) -> NoReturn:
    print("error:", printable_lines(message), file=sys.stderr)
    sys.exit(status)
