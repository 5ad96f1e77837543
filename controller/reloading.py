"""Reads the configuration again, and takes from it what can change while the controller runs."""

import logging
import threading
import warnings
from collections.abc import Callable
from dataclasses import fields
from functools import partial

from controller.api.access import Access
from controller.api.agent_links import AgentLinks
from controller.api.tokens import Tokens, read_tokens
from controller.coflows.scheduling.plugins import Plugins
from controller.config import Config
from controller.fabric.fabric import Fabric
from controller.workers import Offload
from corba.scheduling.plugins import finding
from topology.errors import InputError

log = logging.getLogger(__name__)

# Whatever uses one of these reads it from the Config each time, or is told below.
RELOADED = (
    *("api_token_file", "api_tokens", "capacities", "assumed_capacity", "network", "host_names"),
    *("algorithm", "other_algorithms", "policy", "plugin_limit_s", "solve_limit_s"),
    *("headroom", "coflow_share", "idle_timeout_s", "no_route_timeout_s"),
)


class Reloader:
    """`read` gives the configuration as its files have it now. `post` has the loop call a function with the time."""

    def __init__(
        self,
        config: Config,
        read: Callable[[], Config],
        fabric: Fabric,
        access: Access,
        agent_links: AgentLinks,
        plugins: Plugins,
        post: Callable[[Callable[[float], None]], None],
        offload: Offload,
    ) -> None:
        self._config = config
        self._read = read
        self._fabric = fabric
        self._access = access
        self._agent_links = agent_links
        self._plugins = plugins
        self._post = post
        self._offload = offload
        self._reading = threading.Lock()  # so that the last to be asked for is the last to be taken

    def reload(self) -> None:
        """It waits for the disk, so the loop must not call it."""
        with self._reading:
            self._post(self._offload(self._prepare))

    def _prepare(self) -> Callable[[float], None]:
        finding.forget()
        try:
            with warnings.catch_warnings(record=True) as doubts:
                new = self._read()
            tokens = read_tokens(new)
            self._access.check_tokens(tokens)
            if bool(new.network) != bool(self._config.network):
                raise InputError("[corba] network", "to change between OpenFlow and none takes a restart")
        except (InputError, OSError) as error:
            return partial(self._refuse, str(error))
        return partial(self._take, new, tokens, [str(doubt.message) for doubt in doubts])

    def _refuse(self, why: str, _now_s: float) -> None:
        self._fabric.notices.clear("reload")
        self._fabric.notices.note("reload", f"nothing was reloaded: {why}", level=logging.ERROR)

    def _take(self, new: Config, tokens: Tokens, doubts: list[str], now_s: float) -> None:
        config, notices = self._config, self._fabric.notices
        for key in RELOADED:
            setattr(config, key, getattr(new, key))
        self._fabric.restate(config)
        self._plugins.give_another_chance()
        self._access.tokens = tokens
        self._agent_links.check_tokens(now_s)
        for doubt in doubts:
            log.warning("%s", doubt)
        log.info("reloaded the configuration")
        notices.clear("reload")
        others = (field.name for field in fields(Config) if field.name not in RELOADED)
        if waiting := [key for key in others if getattr(new, key) != getattr(config, key)]:
            notices.note("reload", f"these keys have changed, and take effect only at a restart: {', '.join(waiting)}")
