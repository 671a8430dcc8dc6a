"""Running the daemon, and the commands that are about a running one."""

import signal
from argparse import Namespace

from syncd import config as configuration
from syncd.cli import output
from syncd.errors import SyncdError, UsageError


def run_daemon(arguments: Namespace) -> int:
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # Until the daemon listens for it, it must not kill.
    import asyncio
    import logging

    from syncd.cli import logs
    from syncd.daemon import Daemon

    def set_up_logs(config: configuration.Config) -> None:
        logs.for_the_daemon(arguments.log_format or config.log_format)

    config = configuration.load(arguments.config)
    set_up_logs(config)
    try:
        asyncio.run(Daemon(arguments.config, config, set_up_logs).run())
    except SyncdError as error:
        logging.getLogger("syncd").error("%s", error)
        return 2 if isinstance(error, UsageError) else 1
    return 0


def reload(arguments: Namespace) -> None:
    from syncd.cli import route

    output.say("Reloaded." if route.reload_daemon(arguments.config) else "The config has not changed.")


def dashboard(arguments: Namespace) -> None:
    from syncd.control.dashboard import token
    from syncd.net.identity import Identity

    config = configuration.load(arguments.config)
    if config.dashboard is None:
        fix = 'the dashboard is off. Set dashboard = "127.0.0.1:7341" at the top, then run `syncd reload`'
        raise configuration.ConfigError(arguments.config, fix)
    Identity.load(config.state_dir)
    output.say(token.link(config.state_dir, config.dashboard))
