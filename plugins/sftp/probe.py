"""Finding out what a server and its disk can do, by trying it on a scratch file."""

import contextlib
import secrets
import time
from collections.abc import Awaitable

from asyncssh import SFTPAttrs

from syncd.storage import EntryKind
from syncd_plugins.sftp.entries import kind_of, mode_of, with_mtime
from syncd_plugins.sftp.remote import ABSENT, REFUSED, Features, Remote

_ODD_MODE = 0o641


async def probe(remote: Remote, directory: bytes) -> Features:
    sftp = remote.sftp
    stem = directory + b"/probe." + secrets.token_hex(8).encode()
    file, hard, soft, renamed = (remote.full(stem + suffix) for suffix in (b"-a", b"-b", b"-c", b"-d"))
    try:
        async with sftp.open(file, "xb") as handle:
            created = (await handle.stat()).mtime
            clock_lead = 0.0 if created is None else created + 0.5 - time.time()
            fsync = await _works(handle.fsync())
        await _works(sftp.setstat(file, SFTPAttrs(permissions=_ODD_MODE)))
        # Some servers swap a link's two arguments. With a target in here, that does no harm.
        await _works(sftp.symlink(renamed + b"-nowhere", soft))
        return Features(
            clock_lead=clock_lead,
            fsync=fsync,
            modes=mode_of(await sftp.lstat(file)) == _ODD_MODE,
            mtimes=await _works(sftp.setstat(file, with_mtime(time.time_ns()))),
            folds_names=await remote.lstat(stem + b"-A") is not None,
            symlinks=kind_of(await remote.lstat(stem + b"-c")) is EntryKind.SYMLINK,
            hard_links=await _works(sftp.link(file, hard)),
            posix_rename=await _works(sftp.posix_rename(file, renamed)),
        )
    finally:
        for path in (file, hard, soft, renamed, renamed + b"-nowhere"):
            with contextlib.suppress(*ABSENT):
                await sftp.remove(path)


async def _works(request: Awaitable[None]) -> bool:
    try:
        await request
    except REFUSED:
        return False
    return True
