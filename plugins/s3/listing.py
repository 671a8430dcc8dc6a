"""Turning one flat listing into directories, holding only those on the way to the current key."""

from collections.abc import Callable, Iterable, Iterator

from syncd.storage import PRIVATE, Listing, Permanent, Transient
from syncd_plugins.s3.directories import is_directory_stamp

_CLASH_STAMP = b"clash"


def clash(path: bytes) -> Permanent:
    """Neither may win: whichever lost would look deleted."""
    name = path.decode(errors="replace")
    return Permanent(
        f"{name!r} is both an object and a directory in the bucket; rename or delete one of them"
    )


def listings(
    top: bytes,
    stamps: Iterable[tuple[bytes, bytes]],
    directory_stamp: Callable[[bytes], bytes],
    invalid_key: Callable[[bytes], None],
) -> Iterator[Listing]:
    """Each directory at or below `top`, after those in it. `stamps` has the keys under `top`, in order."""
    trail = [Listing(top, {})]
    names: list[bytes] = []
    """Of the directories in `trail` after the first."""
    start = len(top) + 1 if top else 0

    def leave(depth: int) -> Iterator[Listing]:
        while len(trail) > depth:
            done = trail.pop()
            if done.error:
                yield Listing(done.directory, {}, done.error)
            elif not any(above.error for above in trail):
                yield done

    for key, stamp in stamps:
        *parents, name = key[start:].split(b"/")
        if not top and (parents[0] if parents else name) == PRIVATE:
            continue
        valid = next((depth for depth, part in enumerate(parents) if not _is_name(part)), len(parents))
        if valid < len(parents) or (name and not _is_name(name)):
            invalid_key(key)
            parents, name = parents[:valid], b""
        if parents != names:
            shared = next(
                (depth for depth, (a, b) in enumerate(zip(parents, names, strict=False)) if a != b),
                min(len(parents), len(names)),
            )
            yield from leave(shared + 1)
            for part in parents[shared:]:
                trail.append(_enter(trail[-1], part, directory_stamp))
            names = parents
        if name:
            siblings = trail[-1].stamps
            siblings[name] = _CLASH_STAMP if name in siblings else stamp
    yield from leave(0)


def _enter(parent: Listing, name: bytes, directory_stamp: Callable[[bytes], bytes]) -> Listing:
    path = parent.directory + b"/" + name if parent.directory else name
    if name not in parent.stamps:
        parent.stamps[name] = directory_stamp(path)
        return Listing(path, {})
    if is_directory_stamp(parent.stamps[name]):
        raise Transient("the S3 server does not list keys in order, which syncd needs")
    parent.stamps[name] = _CLASH_STAMP
    return Listing(path, {}, clash(path))


def _is_name(part: bytes) -> bool:
    return part not in (b"", b".", b"..") and b"\0" not in part
