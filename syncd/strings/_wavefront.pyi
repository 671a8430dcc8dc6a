def distance(x: bytes, y: bytes, max_steps: int) -> int | None:
    """The edit distance, or None once it has taken `max_steps`. A step is a slide, or 64 bytes of one."""
