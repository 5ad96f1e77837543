"""The corba-agent command. It uses argparse, as Typer would add a third to its memory."""

import argparse
import logging
import os
import signal
import socket
import sys

from corba.agent.check import check
from corba.agent.host import check_rights, choose_interface, lock
from corba.agent.loop import Agent
from corba.agent.processes import VARIABLE
from corba.client.endpoint import Endpoint, find_token, find_url
from corba.errors import CorbaError
from corba.linux.netlink import Netlink
from corba.version import VERSION
from topology.errors import InputError
from topology.text.places import printable

_DIAL_TIMEOUT_S = 3.0


def main() -> None:
    """Serve until SIGTERM, SIGINT or SIGHUP."""
    parser = argparse.ArgumentParser(
        prog="corba-agent", description="Mark, order and report this host's flows and jobs. Needs CAP_NET_ADMIN."
    )
    parser.add_argument("--interface", metavar="IF", help="where jobs send; by default the one towards the controller")
    parser.add_argument(
        "--job-variable",
        metavar="NAME",
        action="append",
        default=[],
        help=f"another variable that names a process's job where {VARIABLE} is not set; may be repeated",
    )
    parser.add_argument("--check", action="store_true", help="say what it would do here, and change nothing")
    parser.add_argument("--url", help="the controller; by default CORBA_URL")
    parser.add_argument("--token-file", metavar="FILE", help="by default CORBA_TOKEN, or else CORBA_TOKEN_FILE")
    parser.add_argument("--ca-file", metavar="FILE", help="the authority to trust for HTTPS; by default CORBA_CA_FILE")
    parser.add_argument("--version", action="version", version=VERSION)
    options = parser.parse_args()
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    os.environ["PATH"] = os.pathsep.join([*os.get_exec_path(), "/usr/sbin", "/sbin"])
    try:
        sys.exit(_run(options))
    except (InputError, CorbaError, OSError) as error:
        print(f"corba-agent: {printable(str(error))}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)


def _run(options: argparse.Namespace) -> int:
    if odd := [name for name in options.job_variable if not name or "=" in name]:
        raise InputError("--job-variable", f'"{odd[0]}" is not the name of a variable, as SLURM_JOB_ID is')
    variables = [VARIABLE, *options.job_variable]
    ca_file = options.ca_file or os.environ.get("CORBA_CA_FILE") or None
    endpoint = Endpoint(find_url(options.url), find_token(None, options.token_file), ca_file, _DIAL_TIMEOUT_S, 0)
    netlink = Netlink(hears_addresses=True)
    interface = choose_interface(options.interface, netlink, endpoint.url)
    if options.check:
        return 0 if check(interface, endpoint, netlink, variables) else 1
    check_rights(netlink)
    stop, stopper = socket.socketpair()
    with stop, stopper, lock(interface):
        stopper.setblocking(False)
        signal.set_wakeup_fd(stopper.fileno())
        for number in signal.SIGTERM, signal.SIGINT, signal.SIGHUP:
            signal.signal(number, lambda *_: None)
        agent = Agent(interface, endpoint, options.token_file, netlink, variables)
        try:
            agent.run(stop)
        finally:
            agent.restore()
            signal.set_wakeup_fd(-1)
    return 0
