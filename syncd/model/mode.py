"""Which way changes flow through a folder."""

from enum import StrEnum


class Mode(StrEnum):
    TWO_WAY = "two-way"
    SEND_ONLY = "send-only"
    RECEIVE_ONLY = "receive-only"

    @property
    def announces(self) -> bool:
        """Whether changes made here are given to peers."""
        return self is not Mode.RECEIVE_ONLY

    @property
    def receives(self) -> bool:
        return self is not Mode.SEND_ONLY
