"""Picks the OpenFlow library: Ryu under `ryu-manager`, and os-ken, its maintained fork, anywhere else."""

import sys
from collections.abc import Callable
from importlib import import_module
from typing import Any

IS_RYU = "ryu.base.app_manager" in sys.modules
NAME = "ryu" if IS_RYU else "os-ken"


def _library(module: str) -> Any:
    return import_module(f"{'ryu' if IS_RYU else 'os_ken'}.{module}")


app_manager = _library("base.app_manager")
App: Any = app_manager.RyuApp if IS_RYU else app_manager.OSKenApp
CONF = _library("cfg").CONF
server: Any = _library("controller.controller")
events = _library("controller.ofp_event")
handler = _library("controller.handler")
ofp = _library("ofproto.ofproto_v1_3")
parser = _library("ofproto.ofproto_v1_3_parser")
parse_message = _library("ofproto.ofproto_parser").msg
PROTOCOL = _library("ofproto.ofproto_protocol").ProtocolDesc(ofp.OFP_VERSION)
arp = _library("lib.packet.arp")
ethernet = _library("lib.packet.ethernet")
icmp = _library("lib.packet.icmp")
ipv4 = _library("lib.packet.ipv4")
lldp = _library("lib.packet.lldp")


def web_port() -> int | None:
    """The port of Ryu's own web server, if an app beside ours has asked for that."""
    contexts = app_manager.AppManager.get_instance().contexts.values()
    return CONF.wsapi_port if any(type(each).__name__ == "WSGIApplication" for each in contexts) else None


def offload(function: Callable[..., Any], *arguments: Any) -> Any:
    """Run a long computation without stalling the other threads, which under Ryu take turns."""
    if not IS_RYU:
        return function(*arguments)
    from eventlet import tpool

    return tpool.execute(function, *arguments)


def native_select() -> Any:
    """The select module with its epoll, which eventlet takes away."""
    return import_module("eventlet.patcher").original("select") if IS_RYU else import_module("select")


def exit_function() -> Callable[[], None]:
    """Call on the main thread. Returns a function by which any thread makes `ryu-manager` close its apps and exit."""
    if not IS_RYU:
        return lambda: None  # corba-controller waits for the event loop itself
    import eventlet

    main = eventlet.getcurrent()
    return lambda: eventlet.hubs.get_hub().schedule_call_global(0, main.throw, KeyboardInterrupt)
