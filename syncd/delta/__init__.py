"""Moving a batch of files for the cost of what differs. docs/transfer.md follows one file through it."""

from syncd.delta.chunks import SAVE_CHUNKS_FROM, ChunkLister
from syncd.delta.ports import Content, Method, Outcome, Sink, Unreadable, Wanted
from syncd.delta.receiver import receive
from syncd.delta.sender import send
from syncd.delta.tuning import Tuning

__all__ = [
    "SAVE_CHUNKS_FROM",
    "ChunkLister",
    "Content",
    "Method",
    "Outcome",
    "Sink",
    "Tuning",
    "Unreadable",
    "Wanted",
    "receive",
    "send",
]
