"""Where the keys come from: the config, the environment, and only when asked, the machine's own role."""

import os
from collections.abc import Callable
from dataclasses import dataclass

from syncd.storage import Transient
from syncd_plugins.s3.options import S3Options


@dataclass(frozen=True, repr=False)
class Keys:
    access_key_id: str
    secret_access_key: str
    session_token: str


def find_keys(options: S3Options) -> Callable[[], Keys]:
    """A function that gives the keys to sign with now."""
    secrets = (options.access_key_id, options.secret_access_key, options.session_token)
    variables = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")
    for found in (
        [secret.get_secret_value().strip() if secret else "" for secret in secrets],
        [os.environ.get(name, "").strip() for name in variables],
    ):
        if found[0] and found[1]:
            return _fixed_keys(found)
    if options.instance_credentials:
        return _instance_keys()
    raise Transient(
        "there are no keys for S3: set access_key_id and secret_access_key in [storage.s3], "
        "or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or instance_credentials = true"
    )


def _fixed_keys(parts: list[str]) -> Callable[[], Keys]:
    # An HTTP library would quote a header that it cannot send.
    if not all(part.isascii() and part.isprintable() for part in parts):
        raise Transient("the keys for S3 hold a character that no key has: copy them again")
    keys = Keys(*parts)
    return lambda: keys


def _instance_keys() -> Callable[[], Keys]:
    from botocore.exceptions import BotoCoreError, ClientError
    from botocore.session import Session

    def unavailable(reason: str) -> Transient:
        return Transient(f"instance_credentials is set, but this machine gave no keys for S3 ({reason})")

    try:
        role = Session().get_credentials()
    except (BotoCoreError, ClientError) as error:
        raise unavailable(type(error).__name__) from None
    if role is None:
        raise unavailable("it has no role")

    def current() -> Keys:
        try:
            keys = role.get_frozen_credentials()
        except (BotoCoreError, ClientError, RuntimeError) as error:
            raise unavailable(type(error).__name__) from None
        return Keys(keys.access_key, keys.secret_key, keys.token or "")

    return current
