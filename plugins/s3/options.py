"""The `[storage.s3]` table and the `s3://` URL."""

import os
import re
from typing import Self
from urllib.parse import urlsplit

from pydantic import Field, SecretStr, field_validator, model_validator

from syncd.storage import Options

CONTROL_CHARACTER = re.compile(r"[\x00-\x1f\x7f]")
_REGION = r"^[A-Za-z0-9_-]+$"


class S3Options(Options):
    endpoint: str | None = None
    region: str | None = Field(None, pattern=_REGION)
    access_key_id: SecretStr | None = None
    secret_access_key: SecretStr | None = None
    session_token: SecretStr | None = None
    instance_credentials: bool = False
    poll_seconds: float = Field(30.0, gt=0, allow_inf_nan=False)

    @field_validator("endpoint")
    @classmethod
    def _valid_endpoint(cls, endpoint: str | None) -> str | None:
        return None if endpoint is None else _clean_endpoint(endpoint)

    @model_validator(mode="after")
    def _keys_come_together(self) -> Self:
        if (self.access_key_id is None) != (self.secret_access_key is None):
            raise ValueError("set both access_key_id and secret_access_key, or neither")
        if self.session_token is not None and self.access_key_id is None:
            raise ValueError("session_token needs access_key_id and secret_access_key beside it")
        return self

    def chosen_region(self) -> str:
        region = self.region or _variable("AWS_REGION", "AWS_DEFAULT_REGION") or "us-east-1"
        if not re.fullmatch(_REGION, region):
            raise ValueError("AWS_REGION or AWS_DEFAULT_REGION must look like us-east-1")
        return region

    def chosen_endpoint(self) -> str:
        if self.endpoint:
            return self.endpoint
        if endpoint := _variable("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"):
            return _clean_endpoint(endpoint)
        return f"https://s3.{self.chosen_region()}.amazonaws.com"


def parse_url(url: str) -> tuple[str, str]:
    """The bucket, and the prefix without a slash at either end. As in other S3 clients, it is literal."""
    # The URL is not repeated in these messages: a wrong one may hold keys.
    match = re.fullmatch(r"s3://([A-Za-z0-9][A-Za-z0-9._-]*)(?:/(.*))?", url, re.IGNORECASE | re.DOTALL)
    if match is None:
        raise ValueError("write it as s3://bucket/prefix; the endpoint and the keys go in [storage.s3]")
    prefix = (match[2] or "").rstrip("/")
    if prefix and (CONTROL_CHARACTER.search(prefix) or {"", ".", ".."} & set(prefix.split("/"))):
        raise ValueError("the prefix of an s3:// URL cannot hold '//', '.', '..' or a control character")
    return match[1], prefix


def _variable(*names: str) -> str | None:
    return next(filter(None, map(os.environ.get, names)), None)


def _clean_endpoint(endpoint: str) -> str:
    wrong = ValueError("the endpoint must look like https://s3.example.org or http://host:9000, without keys")
    try:
        parts = urlsplit(endpoint.strip())
        port = parts.port
    except ValueError:
        raise wrong from None
    if parts.scheme not in ("http", "https") or not parts.hostname or port == 0:
        raise wrong
    if not re.fullmatch(r"[\w.:\[\]-]+", parts.netloc, re.ASCII) or parts.path.strip("/") or parts.query:
        raise wrong
    return f"{parts.scheme}://{parts.netloc.lower()}"
