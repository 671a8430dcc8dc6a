class Cutter:
    """Cuts a stream into chunks of about 2^average_log bytes: at least 3/4 of that, with no maximum."""

    def __init__(self, average_log: int) -> None: ...
    def cuts(self, data: bytes | bytearray | memoryview) -> list[int]:
        """Where chunks end in the stream's next bytes, counted from the start of `data`."""
