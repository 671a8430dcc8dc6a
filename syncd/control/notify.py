"""Telling a service manager how the daemon stands, by sd_notify(3)'s datagrams."""

import os
import socket
import time
from contextlib import suppress


def ready() -> None:
    _tell("READY=1")


def reloading() -> None:
    _tell(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")


def stopping() -> None:
    _tell("STOPPING=1")


def _tell(state: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
            manager.settimeout(1)
            manager.sendto(state.encode(), "\0" + address[1:] if address.startswith("@") else address)
