"""Mininet's prompt, with commands that send traffic and show the controller's log."""

import os
import shlex
import sys
from typing import Any

from mininet.cli import CLI
from mininet.log import setLogLevel

from corba.cli.output import plain_console
from corba.errors import CorbaError
from corba.reading import read_coflow
from mininet_scripts.demo import make_shuffle
from mininet_scripts.emulation import Emulation
from mininet_scripts.measuring import Sending, check_sendable, measure, tabulate
from mininet_scripts.traffic import Blast
from topology.errors import InputError
from topology.text.places import printable_lines
from topology.units import parse_rate

_SENDINGS = {"paced": Sending(), "unpaced": Sending(paced=False), "ecmp": Sending(registered=False)}


def run_prompt(emulation: Emulation) -> None:
    """Take commands until `exit`, or the end of the input."""
    setLogLevel("output")
    if sys.stdin.isatty():
        _Prompt(emulation, stdin=sys.stdin)
    else:
        # Mininet hands whatever waits on its input to the running command, which would eat the lines that follow.
        with open(os.pipe()[0]) as nothing:
            _Prompt(emulation, stdin=nothing)


class _Prompt(CLI):
    identchars = CLI.identchars + "."  # as in the switch t0.0

    def __init__(self, emulation: Emulation, **options: Any) -> None:
        self._emulation = emulation
        self._blasts: list[Blast] = []
        super().__init__(emulation.net, **options)

    def run(self) -> None:
        if self.isatty():
            super().run()
            return
        for line in sys.stdin:
            if self.onecmd(self.precmd(line)):
                break

    def onecmd(self, line: str) -> Any:
        try:
            return super().onecmd(line)
        except (CorbaError, ValueError) as error:
            print(printable_lines(str(error)), file=sys.stderr)
            return None

    def do_coflow(self, line: str) -> None:
        """Send a coflow file's bytes over TCP, or a random shuffle, and measure.
        Usage: coflow FILE|shuffle [paced|unpaced|ecmp]"""
        words = shlex.split(line)
        sending = _SENDINGS.get(" ".join(words[1:]) or "paced")
        if not words or sending is None:
            raise InputError("usage", "coflow FILE|shuffle [paced|unpaced|ecmp]")
        layout = self._emulation.layout
        coflow = make_shuffle(layout.hosts) if words[0] == "shuffle" else read_coflow(words[0])
        check_sendable([coflow], layout)
        plain_console().print(tabulate([measure(self._emulation, coflow, sending)]))

    def do_blast(self, line: str) -> None:
        """Start UDP that the controller is not told of, or stop all of it.
        Usage: blast SRC DST RATE | blast stop"""
        match line.split(maxsplit=2):
            case ["stop"]:
                while self._blasts:
                    self._blasts.pop().stop()
            case [src, dst, rate]:
                self._blasts.append(self._emulation.blast(src, dst, parse_rate(rate, "RATE")))
            case _:
                raise InputError("usage", "blast SRC DST RATE | blast stop")

    def do_log(self, _line: str) -> None:
        """Show the controller's log."""
        print(self._emulation.controller.log(), end="", flush=True)
