"""Work that nothing waits for, done when a replica is otherwise idle."""

from contextlib import suppress

from syncd.errors import SyncdError
from syncd.replica.replica import Replica
from syncd.replica.staging import tidy_drafts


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
