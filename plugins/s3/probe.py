"""Finding out what a server really does. Some accept a condition and ignore it; some alter names."""

import contextlib
import secrets
from typing import NamedTuple

from syncd.storage import PRIVATE, Changed, Permanent, Transient
from syncd_plugins.s3.bucket import Bucket
from syncd_plugins.s3.objects import ABSENT


class Findings(NamedTuple):
    conditional_writes: bool
    backslashes: bool
    """SeaweedFS stores `a\\b` as `a/b`, which may be another file."""


def probe(bucket: Bucket, location: str) -> Findings:
    stem = f"{PRIVATE.decode()}/probe-{secrets.token_hex(8)}"
    key = f"{stem}\\key"
    try:
        try:
            bucket.put(key, b"probe", {}, None)
        except Permanent:
            key = stem
            bucket.put(key, b"probe", {}, None)
        try:
            return Findings(
                conditional_writes=all(_is_stopped(bucket, key, wrong) for wrong in (ABSENT, "0" * 32)),
                backslashes=bucket.first_keys(stem, 1) == [f"{stem}\\key".encode()],
            )
        finally:
            with contextlib.suppress(Transient):
                bucket.delete(key)
    except (Permanent, Changed) as error:
        raise Transient(f"{location}: these keys cannot write and delete there: {error}") from None


def _is_stopped(bucket: Bucket, key: str, expect: str) -> bool:
    try:
        bucket.put(key, b"probe", {}, expect)
    except Changed:
        return True
    except Permanent:
        pass
    return False
