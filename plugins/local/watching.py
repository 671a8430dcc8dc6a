"""Choosing a watcher. watchdog is imported only here and on demand, as most commands never watch."""

import errno
import os
import sys
from typing import Protocol

from syncd.storage import WatchListener
from syncd_plugins.local.root import Root

# These report only the changes that this machine makes.
_SHARED = frozenset({"9p", "ceph", "cifs", "fuse.rclone", "fuse.sshfs", "nfs", "nfs4", "smb3", "virtiofs"})
_LIMITS = {errno.ENOSPC: "fs.inotify.max_user_watches", errno.EMFILE: "fs.inotify.max_user_instances"}


class Watcher(Protocol):
    def stop(self) -> None: ...


def start_watching(root: Root, listener: WatchListener) -> Watcher | None:
    if (kind := file_system_type(root.check().st_dev)) in _SHARED:
        listener.degraded(f"{kind} does not report changes that other machines make")
    try:
        if sys.platform == "linux":
            from syncd_plugins.local.inotify import InotifyWatcher

            return InotifyWatcher(root, listener)
        from syncd_plugins.local.observer import ObserverWatcher

        return ObserverWatcher(root.path, listener)
    except OSError as error:
        listener.degraded(why_not_watched(error))
        return None


def why_not_watched(error: OSError) -> str:
    setting = _LIMITS.get(error.errno or 0)
    return f"{error.strerror}: raise {setting} with sysctl" if setting else f"cannot watch: {error.strerror}"


def file_system_type(device: int) -> str | None:
    wanted = f"{os.major(device)}:{os.minor(device)}"
    try:
        with open("/proc/self/mountinfo", errors="replace") as mounts:
            for fields in map(str.split, mounts):
                if fields[2] == wanted:
                    return fields[fields.index("-") + 1]
    except OSError:
        pass
    return None
