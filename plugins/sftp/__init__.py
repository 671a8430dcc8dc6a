"""`sftp://user@host/directory`: a folder on any SSH server. See docs/storage.md."""

from syncd_plugins.sftp.storage import SftpStorage

__all__ = ["SftpStorage"]
