"""What our queues do to a local interface and its kernel, which Open vSwitch gives no way to avoid."""

import logging
import os
import re

from controller.ports.devices import Device
from controller.ports.messages import Interface
from controller.ports.shaping import Shape

log = logging.getLogger(__name__)

# Open vSwitch leaves a class's quantum to HTB, which takes a tenth of a second's bytes and objects above 200,000.
_QUIET_BPS = 8 * 10 * 200_000
_FIRST_QUIET_KERNEL = [6, 4]  # it tells the caller in place of its log
_REPLACES_MQ = (
    "queues on %s replace its mq qdisc, so its transmit queues share one lock while it has them, which can slow a fast "
    "card; to keep mq, give the port a QoS of type linux-noop"
)
_LOGS_QUANTUM = (
    'queues on %s, as on any link over 16 Mbit/s, make this kernel log "HTB: quantum of class ... is big" at every '
    "change, since Open vSwitch cannot set a quantum. Rates are not affected; to stop it, use enforcement = "
    "priorities, whose queues seldom change, or Linux 6.4 or later"
)


class SideEffects:
    """Logs each once."""

    def __init__(self) -> None:
        self._without_mq: set[Interface] = set()
        release = [int(number) for number in re.findall(r"\d+", os.uname().release)[:2]]
        self._must_explain_quantum = release < _FIRST_QUIET_KERNEL

    def warn(self, interface: Interface, device: Device, shape: Shape) -> None:
        """Call it when a port is taken."""
        if device.has_mq and interface not in self._without_mq:
            self._without_mq.add(interface)
            log.warning(_REPLACES_MQ, interface.name)
        if self._must_explain_quantum and shape.link_bps > _QUIET_BPS:
            self._must_explain_quantum = False
            log.warning(_LOGS_QUANTUM, interface.name)
