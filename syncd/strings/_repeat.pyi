def longest(data: bytes, suffixes: memoryview) -> int:
    """The longest common prefix of two neighbours in `suffixes`, the 32-bit suffix array of `data`."""
