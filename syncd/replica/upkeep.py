"""Work that nothing waits for, done when a replica is otherwise idle."""

from contextlib import suppress

from syncd.errors import SyncdError
from syncd.replica.examine import digest
from syncd.replica.replica import Replica
from syncd.replica.staging import tidy_drafts
from syncd.storage import Changed, Missing, Permanent


def list_chunks(replica: Replica) -> None:
    """Make the chunk lists of large files that have just arrived, while they are in the page cache."""
    while replica.unlisted:
        row = replica.index.row(replica.unlisted.pop())
        if row is None or row.present is None or replica.storage.capabilities.concurrency > 1:
            continue  # From remote storage it would cost a download, which the next edit may never repay.
        with suppress(Missing, Changed, Permanent):
            reader = replica.storage.open(row.path)
            try:
                content, chunk_list = digest(reader, replica.gate)
            finally:
                reader.close()
            if chunk_list is not None:
                replica.index.save_chunk_list(content, chunk_list)


def check_root(replica: Replica) -> None:
    replica.marker.verify()


def tidy(replica: Replica) -> None:
    """An idle replica leaves its storage alone, since each request to it may be billed."""
    with replica.lock:
        changed = replica.marker.advance(replica.index.totals.head)
    if changed or (replica.drafts and not replica.inbox.has_work()):
        replica.index.drop_unused_chunk_lists()
        tidy_drafts(replica)


def prune_history(replica: Replica) -> None:
    if replica.history.needs_pruning:
        replica.marker.verify()
        replica.history.prune(replica.lock)


def before_leaving(replica: Replica) -> None:
    """A folder that is synced only by `syncd sync` has no daemon to do these."""
    with suppress(SyncdError):
        if replica.history.has_grown:
            prune_history(replica)
        replica.index.drop_unused_chunk_lists()
