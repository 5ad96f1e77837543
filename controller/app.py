"""The Ryu app: a shim from the library's events to plain calls on the event loop."""

import logging
import signal
import warnings
from pathlib import Path
from typing import Any

from controller.config import read_config
from controller.green_tls import isolate_failures
from controller.openflow import backend, lazy_stats, listener, wire
from controller.openflow.backend import CONF, events, handler, ofp
from controller.runtime import Runtime
from topology.errors import InputError

log = logging.getLogger(__name__)

_MAX_BACKLOG = 20_000  # events waiting for the loop, past which packet-ins are dropped
_REPLIES = [
    events.EventOFPBarrierReply,
    events.EventOFPErrorMsg,
    events.EventOFPPortStatus,
    events.EventOFPAggregateStatsReply,
    events.EventOFPDescStatsReply,
    events.EventOFPFlowStatsReply,
    events.EventOFPGroupDescStatsReply,
    events.EventOFPGroupFeaturesStatsReply,
    events.EventOFPMeterConfigStatsReply,
    events.EventOFPMeterFeaturesStatsReply,
    events.EventOFPMeterStatsReply,
    events.EventOFPPortDescStatsReply,
    events.EventOFPPortStatsReply,
]


def _config_files() -> list[str]:
    in_folders = (str(path) for folder in CONF.config_dir or () for path in sorted(Path(folder).glob("*.conf")))
    return [*CONF.config_file, *in_folders]


def _check_rest_port(port: int) -> None:
    """Ryu starts a web server after us for apps that want one, and would die on our port without naming it."""
    if port and port == backend.web_port():
        raise OSError(
            f"port {port} is wanted by our REST API and by Ryu's web server, which an app such as ofctl_rest uses; "
            "give ryu-manager another --wsapi-port, or set api_listen under [corba]"
        )


class _Connection:
    """A datapath as the event loop sees it: sending never blocks."""

    def __init__(self, datapath: Any) -> None:
        self._datapath = datapath
        self.peer = "{}:{}".format(*datapath.address)

    def send(self, data: bytes) -> bool:
        waiting = self._datapath.send_q
        if waiting is not None and waiting.qsize() >= waiting.maxsize // 2:
            return False
        self._datapath.send(data)
        return True

    def close(self) -> None:
        self._datapath.close()


class CorbaApp(backend.App):
    """Schedules coflows on the switches that connect."""

    OFP_VERSIONS = (ofp.OFP_VERSION,)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        for output in logging.getLogger().handlers:
            output.formatter = output.formatter or logging.Formatter("%(asctime)s %(levelname)s %(message)s")
        # Unless it is told to send echoes, the library never drops a switch that has died in silence.
        CONF.set_default("maximum_unreplied_echo_requests", 4)
        CONF.set_default("echo_request_interval", 3.0)
        lazy_stats.install()
        isolate_failures()
        try:
            with warnings.catch_warnings(record=True) as doubts:
                config = read_config(_config_files())
            for doubt in doubts:
                log.warning("%s", doubt.message)
            _check_rest_port(config.api_listen[1])
            listener.listen_nowhere() if config.network else listener.listen()
            self.runtime = Runtime(config, lambda: read_config(_config_files()))
        except (InputError, OSError) as error:
            log.error("%s", error)
            raise SystemExit(2 if isinstance(error, InputError) else 1) from None
        self._fleet = self.runtime.core.fabric.fleet
        self._connections: dict[Any, _Connection] = {}
        for number in signal.SIGINT, signal.SIGTERM:
            signal.signal(number, lambda *_: self.runtime.request_stop())
        signal.signal(signal.SIGHUP, lambda *_: self.runtime.request_reload())

    def start(self) -> None:
        super().start()
        self.runtime.start()

    @handler.set_ev_cls(events.EventOFPHello, handler.HANDSHAKE_DISPATCHER)
    def on_hello(self, event: Any) -> None:
        self.runtime.post(self._fleet.greet, event.msg.datapath.address[0], wire.versions_in(event.msg))

    @handler.set_ev_cls(events.EventOFPStateChange, [handler.MAIN_DISPATCHER, handler.DEAD_DISPATCHER])
    def on_state(self, event: Any) -> None:
        if event.state == handler.MAIN_DISPATCHER:
            connection = self._connections[event.datapath] = _Connection(event.datapath)
            self.runtime.post(self._fleet.connect, event.datapath.id, connection)
        elif gone := self._connections.pop(event.datapath, None):
            self.runtime.post(self._fleet.disconnect, gone)

    @handler.set_ev_cls(_REPLIES, handler.MAIN_DISPATCHER)
    def on_message(self, event: Any) -> None:
        if connection := self._connections.get(event.msg.datapath):
            self.runtime.post(self._fleet.receive, connection, event.msg)

    @handler.set_ev_cls(events.EventOFPPacketIn, handler.MAIN_DISPATCHER)
    def on_packet(self, event: Any) -> None:
        if self.runtime.backlog < _MAX_BACKLOG:
            self.on_message(event)
