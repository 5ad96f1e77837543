"""Building a layout in Mininet."""

import resource
from pathlib import Path
from typing import Any

from mininet.link import TCIntf, TCLink
from mininet.net import Mininet
from mininet.node import OVSSwitch, RemoteController

from corba.errors import CorbaError
from mininet_scripts.layout import Layout, queue_packets
from mininet_scripts.openvswitch import OpenVSwitch
from mininet_scripts.routers import Router

OPENFLOW_PORT = 6653

_OFFLOADING_BPS = 100e6  # from here a segment of 64 KiB is a small part of a queue, and single frames fill the cores


class _ShapedInterface(TCIntf):
    """An end of a TCLink that stops at tc's errors, where Mininet would log them and go on unshaped."""

    def tc(self, cmd: str, tc: str = "tc") -> str:
        output = super().tc(cmd + " || echo FAILED", tc)
        if "FAILED" in output:
            raise CorbaError(f"tc can't shape {self.name}: {output.replace('FAILED', '').strip()}")
        return "" if output.startswith("Warning") else output  # HTB's remark on its quantum, above 16 Mbit/s


class _Controller(RemoteController):
    def checkListening(self) -> None:
        """Mininet's check needs telnet."""


def build_mininet(layout: Layout, ovs: OpenVSwitch | None) -> Mininet:
    """Start the hosts, links and switches, or with no `ovs` routers. They last as long as our namespaces."""
    _prepare_namespace()
    net = Mininet(controller=None, autoSetMacs=True, build=False)
    for host in layout.hosts:
        gateway = layout.gateways.get(host)
        net.addHost(host, ip=str(layout.interfaces[host]), defaultRoute=gateway and f"via {gateway}")
    for switch in layout.switches:
        options = {"datapath": ovs.datapath, "protocols": "OpenFlow13", "batch": True} if ovs else {}
        net.addSwitch(switch, OVSSwitch if ovs else Router, dpid=layout.dpid(switch), **options)
    # With checksum offload, the userspace datapath would forward TCP with its checksums unfinished.
    offloads = not ovs and all(min(cable.rates_bps) >= _OFFLOADING_BPS for cable in layout.cables)
    for cable in layout.cables:
        link = net.addLink(*cable.ends, cls=TCLink, cls1=_ShapedInterface, cls2=_ShapedInterface, txo=offloads)
        for interface, rate_bps in zip((link.intf1, link.intf2), cable.rates_bps, strict=True):
            _set_rate(interface, rate_bps)
    net.start()
    return net


def connect_switches(net: Mininet, ovs: OpenVSwitch) -> None:
    """Point the switches at the controller. One that finds nobody listening waits seconds before it tries again."""
    if not net.controllers:
        net.addController(_Controller("controller", port=OPENFLOW_PORT))
        target = f"tcp:127.0.0.1:{OPENFLOW_PORT}"
        ovs.vsctl(*(word for switch in net.switches for word in ("--", "set-controller", switch.name, target)))


def _set_rate(interface: Any, rate_bps: float) -> None:
    interface.params["bw"] = rate_bps / 1e6
    if isinstance(interface.node, OVSSwitch):  # Mininet shapes these once Open vSwitch has taken them
        Path(f"/sys/class/net/{interface.name}/tx_queue_len").write_text(str(queue_packets(rate_bps)))
    else:
        interface.config(**interface.params)


def _prepare_namespace() -> None:
    Mininet.inited = True  # its own start-up would change the whole machine's sysctls
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 65536), most_files))
    ipv6_off = Path("/proc/sys/net/ipv6/conf/default/disable_ipv6")
    if ipv6_off.exists():
        ipv6_off.write_text("1")  # or each switch port would speak for itself
