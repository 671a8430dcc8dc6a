"""Every failure of a storage is one of four classes, and the class alone decides what the core does."""

from syncd.errors import SyncdError


class StorageError(SyncdError):
    """The message names the cause in a user's words, and never holds a secret."""


class Missing(StorageError):
    """The path is proven absent while the root is there. Only this can become a deletion.

    A path below something that is not a directory, a symlink included, is absent.
    """


class Changed(StorageError):
    """The path does not hold what the caller expected, and was left as it is. The core looks again."""


class Transient(StorageError):
    """The whole storage cannot be used for now: an outage, refused credentials, a lost root, a full disk.

    The core pauses the storage and tries again later.
    """


class NoRoot(Transient):
    """The storage answers, but the root is not there. So a dry run can tell a new root from an outage."""


class Permanent(StorageError):
    """This one path cannot be read or held: no permission, a name that does not fit. It is reported."""
