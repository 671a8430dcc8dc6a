"""What an S3 server's error means for the core.

Only the status and the code are ever shown: the rest of an answer may quote the keys.
"""

import re

from syncd.storage import Changed, Permanent, StorageError, Transient

_WRONG_KEYS = "the keys were refused; check access_key_id and secret_access_key in [storage.s3]"
_WRONG_REGION = "the bucket is in another region; set region or endpoint in [storage.s3]"
_OUTAGES = {
    "AuthorizationHeaderMalformed": _WRONG_REGION,
    "BadDigest": "an upload was damaged on the way",
    "ExpiredToken": "the session token has expired",
    "IncompleteBody": "an upload was cut short",
    "InvalidAccessKeyId": _WRONG_KEYS,
    "InvalidPart": "the server lost a part of an upload",
    "InvalidToken": "the session token was refused",
    "NoSuchBucket": "the bucket does not exist; create it, or correct the URL",
    "NoSuchUpload": "the server dropped an unfinished upload",
    "PermanentRedirect": _WRONG_REGION,
    "QuotaExceeded": "the bucket is full",
    "RequestTimeTooSkewed": "this machine's clock is too far from the server's",
    "RequestTimeout": "an upload was too slow",
    "SignatureDoesNotMatch": _WRONG_KEYS,
    "XAmzContentSHA256Mismatch": "an upload was damaged on the way",
    "XMinioAdminBucketQuotaExceeded": "the bucket is full",
}


class Refusal(Exception):
    """An answer other than success. It never leaves the plugin."""

    def __init__(self, status: int, body: str) -> None:
        code = re.search(r"<Code>(\w{1,64})</Code>", body)
        self.status = status
        self.code = code[1] if code else ""
        super().__init__(f"HTTP {status} {self.code}".rstrip())

    @property
    def absent(self) -> bool:
        return self.status == 404 and self.code not in _OUTAGES

    def of_root(self, where: str) -> Transient:
        if self.code in _OUTAGES:
            cause = _OUTAGES[self.code]
        elif self.status in (401, 403):
            cause = "access was denied; check the keys in [storage.s3] and the bucket's policy"
        elif self.status >= 500 or self.status == 429:
            cause = "the server is failing, busy or full"
        else:
            cause = "the server refused; check endpoint and region in [storage.s3]"
        return Transient(f"{where}: {cause} ({self})")

    def of_object(self, where: str, key: str) -> StorageError:
        if self.absent or self.status in (409, 412):
            return changed(key)
        about_the_request = 400 <= self.status < 500 or self.status == 501
        if self.code in _OUTAGES or self.status in (401, 408, 429) or not about_the_request:
            return self.of_root(where)
        if self.code == "KeyTooLongError":
            return Permanent(f"the name {key!r} is too long for this S3 server")
        return Permanent(f"the S3 server refuses {key!r} ({self})")


def changed(key: str) -> Changed:
    return Changed(f"{key!r} was changed by another client")


def unreachable(endpoint: str, detail: str) -> Transient:
    """`detail` is a library's account of the failure, searched for a cause and never shown."""
    causes = {
        "certificate": "its certificate is not trusted",
        "refused": "the connection was refused",
        "timed out": "it did not answer in time",
        "resolve": "its name is not known",
    }
    detail = detail.lower()
    cause = next((text for sign, text in causes.items() if sign in detail), "the connection failed")
    return Transient(f"cannot reach the S3 server at {endpoint}: {cause}")
