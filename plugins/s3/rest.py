"""Signed requests for what obstore cannot say.

Its listing fails whole on one odd key and shows the directory marker `a/` as an empty file `a`. Its copies,
deletions and multipart uploads take no conditions, and its copies no metadata.

botocore's signer is not used because it logs the session token.
"""

import hashlib
import hmac
import re
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote, urlsplit
from urllib.request import getproxies, proxy_bypass
from xml.etree import ElementTree

import urllib3

from syncd.storage import Transient
from syncd_plugins.s3.credentials import Keys
from syncd_plugins.s3.refusals import Refusal, unreachable

CONNECT_SECONDS = 20
STALL_SECONDS = 120
_PIECE_SIZE = 64 << 10
"""Small, because urllib3 gives the sending of each piece only the time that it gives to connecting."""
_CONDITIONS = ("if-match", "if-none-match", "x-amz-copy-source-if-match")


@dataclass(frozen=True)
class FileRange:
    """A request's body, read from the disk as it is sent."""

    path: Path
    start: int
    size: int

    def __len__(self) -> int:
        return self.size

    def __iter__(self) -> Iterator[bytes]:
        with self.path.open("rb", buffering=0) as file:
            file.seek(self.start)
            left = self.size
            while left:
                piece = file.read(min(left, _PIECE_SIZE))
                if not piece:
                    raise Transient(f"the draft {self.path} was cut short")
                left -= len(piece)
                yield piece


class Rest:
    def __init__(self, endpoint: str, region: str, bucket: str, keys: Callable[[], Keys]) -> None:
        self.bucket = bucket
        self._endpoint = endpoint
        self._host = urlsplit(endpoint).netloc
        self._region = region
        self._keys = keys
        self._pool = _connection_pool(endpoint)

    def close(self) -> None:
        self._pool.clear()

    def request(
        self,
        method: str,
        key: str,
        query: Mapping[str, str] = {},
        headers: Mapping[str, str] = {},
        body: bytes | FileRange = b"",
    ) -> urllib3.BaseHTTPResponse:
        """Header names are in lower case. Raises `Refusal` or `Transient`."""
        path = quote(f"/{self.bucket}/{key}" if key else f"/{self.bucket}")
        query_text = "&".join(f"{name}={quote(value, safe='')}" for name, value in sorted(query.items()))
        try:
            response = self._pool.urlopen(
                method,
                f"{self._endpoint}{path}?{query_text}".rstrip("?"),
                headers=self._signed(method, path, query_text, headers, body),
                body=body or None,
                redirect=False,
            )
        except (urllib3.exceptions.HTTPError, OSError) as error:
            raise unreachable(self._endpoint, str(error)) from None
        if response.status == 501 and any(name in headers for name in _CONDITIONS):
            # Servers differ in which requests take conditions. The caller has just looked at the object.
            plain = {name: value for name, value in headers.items() if name not in _CONDITIONS}
            return self.request(method, key, query, plain, body)
        # A copy or a completion that fails late has already been answered with 200.
        failed_late = re.match(rb"\s*(<\?xml[^>]*>)?\s*<Error\b", response.data)
        if response.status >= 300 or failed_late:
            text = response.data.decode(errors="replace")
            late_status = 412 if "<Code>PreconditionFailed<" in text else 500
            raise Refusal(response.status if response.status >= 300 else late_status, text)
        return response

    def document(self, response: urllib3.BaseHTTPResponse, *tags: str) -> ElementTree.Element:
        """The answer's XML without its namespace. Its root must be one of `tags`."""
        try:
            root = ElementTree.fromstring(re.sub(rb' xmlns="[^"]*"', b"", response.data, count=1))
        except ElementTree.ParseError:
            root = None
        if root is None or root.tag not in tags:
            raise Transient(f"the answer from {self._endpoint} is not S3's; check endpoint in [storage.s3]")
        return root

    def _signed(
        self, method: str, path: str, query: str, extra: Mapping[str, str], body: bytes | FileRange
    ) -> dict[str, str]:
        """The headers, with AWS Signature Version 4."""
        keys = self._keys()
        now = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        payload = hashlib.sha256()
        for piece in [body] if isinstance(body, bytes) else body:
            payload.update(piece)
        headers = {name: " ".join(value.split()) for name, value in extra.items()}
        headers |= {"host": self._host, "x-amz-date": now, "x-amz-content-sha256": payload.hexdigest()}
        if keys.session_token:
            headers["x-amz-security-token"] = keys.session_token
        names = sorted(headers)
        lines = "".join(f"{name}:{headers[name]}\n" for name in names)
        request = "\n".join([method, path, query, lines, ";".join(names), payload.hexdigest()])
        scope = [now[:8], self._region, "s3", "aws4_request"]
        claim = ["AWS4-HMAC-SHA256", now, "/".join(scope), hashlib.sha256(request.encode()).hexdigest()]
        signature = f"AWS4{keys.secret_access_key}".encode()
        for step in (*scope, "\n".join(claim)):
            signature = hmac.digest(signature, step.encode(), "sha256")
        headers["authorization"] = (
            f"AWS4-HMAC-SHA256 Credential={keys.access_key_id}/{'/'.join(scope)}, "
            f"SignedHeaders={';'.join(names)}, Signature={signature.hex()}"
        )
        if body:
            headers["content-length"] = str(len(body))
        return headers


def _connection_pool(endpoint: str) -> urllib3.PoolManager:
    """It honours the proxy variables, as obstore does."""
    parts = urlsplit(endpoint)
    timeout = urllib3.Timeout(connect=CONNECT_SECONDS, read=STALL_SECONDS)
    proxy = getproxies().get(parts.scheme)
    if not proxy or proxy_bypass(parts.netloc):
        return urllib3.PoolManager(maxsize=64, retries=False, timeout=timeout)
    try:
        url = urllib3.util.parse_url(proxy if "://" in proxy else f"http://{proxy}")
        login = urllib3.make_headers(proxy_basic_auth=url.auth)
        return urllib3.ProxyManager(url.url, proxy_headers=login, maxsize=64, retries=False, timeout=timeout)
    except ValueError:
        raise Transient(f"the variable {parts.scheme}_proxy is not an http:// or https:// URL") from None
