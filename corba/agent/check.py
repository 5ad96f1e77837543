"""`corba-agent --check`: what an agent would do on this host. It changes nothing."""

from collections.abc import Callable, Sequence

from corba.agent.host import address_of, check_rights, lock
from corba.agent.link import dial
from corba.agent.marking import Marker
from corba.agent.ordering import Orderer
from corba.agent.processes import Processes, why_blind
from corba.agent.protocol import PROTOCOL
from corba.client.endpoint import Endpoint
from corba.errors import CorbaError
from corba.linux.classes import run_batch
from corba.linux.netlink import ROOT, Netlink
from corba.linux.nftables import Nftables
from corba.linux.sock_diag import SockDiag
from topology.text.places import printable
from topology.units import format_rate


def check(interface: str, endpoint: Endpoint, netlink: Netlink, variables: Sequence[str]) -> bool:
    """Print a line for each step, and say whether an agent would work."""
    address, dscp = address_of(interface, netlink), [1, 2]  # any values will do if the controller gives none

    def look_at_interface() -> str:
        if not address:
            raise CorbaError(f"{interface} has no IPv4 address")
        lock(interface).close()
        return f"{interface}, for the flows from {address}"

    def look_at_rights() -> str:
        check_rights(netlink)
        return "it has CAP_NET_ADMIN"

    def ask_controller() -> str:
        sock, welcome = dial(endpoint, address or "0.0.0.0", upgrades=False)
        sock.close()
        if PROTOCOL not in welcome.get("protocols", ()):
            raise CorbaError(f"{endpoint.url} does not speak {PROTOCOL}; install the same release on both")
        dscp[:] = [value for value in welcome.get("dscp", ()) if value in range(1, 64)]
        return f"{endpoint.url} would take it, with {f'the classes {dscp}' if dscp else 'no classes'}"

    def try_reading() -> str:
        list(SockDiag().live())
        return "it would read TCP's counts through sock_diag"

    def look_for_jobs() -> str:
        processes = Processes(variables)
        processes.scan(0.0, is_whole=True)
        names = ", ".join(sorted({job.name for job in processes.jobs.values()})) or "none"
        return "; ".join(filter(None, [f"by {' or '.join(variables)} it finds {names}", why_blind()]))

    def try_marking() -> str:
        marker = Marker(interface, Nftables(is_dry_run=True))
        marker.mark(address or "0.0.0.0", dscp, {})
        return f"it would add the nftables table {marker.table}" if dscp else "it would not"

    def plan_ordering() -> str:
        try:
            run_batch("tc", [])
            place = Orderer(interface, netlink).find_place()
        except CorbaError as error:
            return f"it would only mark, and not order on {interface}: {error}"
        where = "in place of the default" if place.parent == ROOT else "behind the shaper"
        rate = format_rate(place.link_bps)
        return f"it would add an HTB qdisc {where}, dividing {rate} and limiting nothing" if dscp else "it would not"

    steps: dict[str, Callable[[], str]] = {
        "interface": look_at_interface,
        "rights": look_at_rights,
        "controller": ask_controller,
        "reporting": try_reading,
        "jobs": look_for_jobs,
        "marking": try_marking,
        "ordering": plan_ordering,
    }
    would_work = True
    for name, step in steps.items():
        try:
            print(printable(f"{name}: {step()}"))
        except (CorbaError, OSError) as error:
            print(printable(f"{name}: FAILS: {error}"))
            would_work = False
    return would_work
