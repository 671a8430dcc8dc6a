class Cutter:
    """Cuts a stream into chunks of about 2^average_log bytes: at least half that, and with no maximum."""

    def __init__(self, average_log: int) -> None: ...
    def cuts(self, data: bytes | bytearray | memoryview) -> list[int]:
        """Where chunks end in the stream's next bytes, counted from the start of `data`."""
