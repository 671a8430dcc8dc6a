class Polynomial:
    """Hashes bytes as the digits of a number in `base`, modulo 2^61 - 1."""

    def __init__(self, base: int) -> None: ...
    def extend(self, value: int, data: bytes | memoryview) -> int:
        """The hash of a string whose hash is `value`, followed by `data`."""

    def join(self, left: int, right: int, right_length: int) -> int:
        """The hash of two strings end to end."""

    def nearest(
        self, value: int, length: int, leaving: bytes, entering: bytes, wanted: int, mask: int, centre: int
    ) -> tuple[int, int] | None:
        """Roll a window of `length` bytes, whose hash is `value`, forward by up to len(leaving) steps.

        Of the steps where `hash & mask == wanted`, returns the one nearest to `centre`, and its hash.
        """
