from os import stat_result as Status  # It has those fields that `entries` reads.

def read_files(
    root: int, places: tuple[tuple[bytes, bytes], ...], largest: int
) -> list[tuple[Status, bytes] | None]: ...
def write_files(
    staging: int, files: tuple[tuple[bytes, bytes | memoryview, int, int], ...]
) -> list[Status | None]: ...
def rename_files(
    staging: int, root: int, moves: tuple[tuple[bytes, bytes, bytes], ...]
) -> list[Status | None]: ...
