import os

from syncd.storage import Options
from syncd_plugins.local import LocalStorage


def unconnected(base):
    return LocalStorage(str(base / "root"), Options(), base / "scratch")


def failing(code):
    def fail(*arguments, **keywords):
        raise OSError(code, os.strerror(code))

    return fail


def open_descriptors():
    return len(os.listdir("/dev/fd"))
