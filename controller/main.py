"""`corba-controller`: runs the app under os-ken, which has no manager command of its own."""

import argparse
import logging
import sys
import threading
from typing import Any

from corba.version import VERSION
from topology.errors import InputError

_LISTEN_HOST = "127.0.0.1"
_SIGNAL_S = 0.1


def _parse_file(parser: Any) -> None:
    """In place of the library's own, which takes only plain UTF-8 and leaves a comment in its value."""
    from oslo_config.iniparser import BaseParser

    from controller.config import config_lines

    BaseParser.parse(parser, config_lines(parser.filename))


def main() -> None:
    """Serve until SIGINT or SIGTERM."""
    from oslo_config import cfg

    from controller.openflow.backend import CONF, app_manager

    cfg.ConfigParser.parse = _parse_file  # type: ignore[method-assign, assignment]
    CONF.register_cli_opt(cfg.BoolOpt("verbose", default=False, help="log in detail"))
    CONF.set_default("ofp_listen_host", _LISTEN_HOST)
    CONF.set_default("ofp_ssl_listen_port", 6653)
    for option, group in CONF._all_cli_opts():
        if group:  # of os-ken's own apps, such as BGP, which do not run here
            option.help = argparse.SUPPRESS
        elif option.dest == "ofp_listen_host":
            option.help = f"the address to which switches connect (default: {_LISTEN_HOST})"
    try:
        CONF(
            prog="corba-controller",
            version=VERSION,
            default_config_files=[],
            description="Schedule coflows on OpenFlow 1.3 switches. Settings go under [corba] in the --config-file.",
        )
        dict(CONF)  # values are checked only when they are first read
    except (cfg.Error, InputError, OSError) as error:
        print(f"corba-controller: {error}", file=sys.stderr)
        sys.exit(2)
    logging.getLogger().addHandler(logging.StreamHandler())
    logging.getLogger().setLevel(logging.DEBUG if CONF.verbose else logging.INFO)
    logging.getLogger("os_ken").setLevel(logging.DEBUG if CONF.verbose else logging.WARNING)

    manager = app_manager.AppManager.get_instance()
    manager.load_apps(["controller.app"])
    apps = {name: manager.instantiate(app) for name, app in manager.applications_cls.items()}
    for app in apps.values():
        # os-ken cannot stop its threads, but those that a daemon starts are daemons too.
        threading.Thread(target=app.start, daemon=True).start()
    # Any thread may catch a signal, but its handler runs only when this one wakes.
    while not apps["controller.app"].runtime.stopped.wait(_SIGNAL_S):
        pass


if __name__ == "__main__":
    main()
