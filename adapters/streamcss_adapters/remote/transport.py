"""One HTTP exchange, with every way it can fail sorted into passing and permanent."""

import json
import math
import ssl
import time
import warnings
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import Any, NamedTuple
from urllib.parse import SplitResult, quote, urlsplit

import anyio
import h11

from streamcss import ArgumentError, InstrumentError, TransientError
from streamcss_adapters.remote import wire
from streamcss_adapters.remote.connection import FAULTS, Connection

_LONGEST_PAUSE = 3600.0  # seconds of Retry-After; beyond it, stopping and resuming is better


class Reply(NamedTuple):
    status: int
    body: dict[str, Any]  # empty unless it was a JSON object
    retry_after: float


class Transport:
    def __init__(self, url: str, timeout: float) -> None:
        self._address = address = _checked_url(url)
        self.url, self._timeout = url.rstrip("/"), timeout
        self._token = wire.token_from_environment()
        self._headers = [
            ("Host", address.netloc.encode("idna").decode()),
            ("Content-Type", "application/json"),
            ("Prefer", f"wait={int(timeout / 2)}"),
        ]
        if self._token:
            self._headers.append(("Authorization", f"Bearer {self._token}"))
            if address.scheme == "http" and not wire.is_loopback(address.hostname):
                warnings.warn(f"the token goes to {self.url} unencrypted; use https", stacklevel=3)
        self._prefix = quote(address.path.rstrip("/"), safe="/%")
        # It trusts the system's certificates, or those in SSL_CERT_FILE.
        self._tls = ssl.create_default_context() if address.scheme == "https" else None
        self._idle: list[Connection] = []

    async def close(self) -> None:
        while self._idle:
            await self._idle.pop().close()

    async def exchange(self, path: str, most_bytes: int, body: Any = None, key: str = "") -> Reply:
        """POSTs `body` under the idempotency `key`, or without them GETs."""
        content, headers = b"", self._headers
        if body is not None:
            content = json.dumps(body).encode()
            headers = [*headers, ("Idempotency-Key", key), ("Content-Length", str(len(content)))]
        request = h11.Request(
            method="GET" if body is None else "POST", target=self._prefix + path, headers=headers
        )
        connection = None
        try:
            with anyio.fail_after(self._timeout):
                connection = await self._connection()
                response, answer = await connection.exchange(request, content, most_bytes)
        except BaseException as error:
            if connection is not None:
                await connection.close()
            if isinstance(error, FAULTS):
                raise self._explained(error, connected=connection is not None) from None
            raise
        self._idle.append(connection)
        return Reply(response.status_code, _json_object(answer), self._retry_after(response))

    def scrubbed(self, text: object) -> str:
        """A server's words, which go into logs: never with the token in them."""
        words = str(text)
        return (words.replace(self._token, "[token]") if self._token else words)[:300]

    async def _connection(self) -> Connection:
        while self._idle:
            if (connection := self._idle.pop()).reusable:
                return connection
            await connection.close()
        port = self._address.port or (443 if self._tls else 80)
        return await Connection.open(self._address.hostname or "", port, self._tls)

    def _explained(self, error: BaseException, connected: bool) -> Exception:
        words = self.scrubbed(error) or "the connection broke"
        if isinstance(error, TimeoutError):
            words = f"no reply within {self._timeout:g} s"
        if isinstance(error, ssl.SSLCertVerificationError):
            words += "; to trust a lab's own authority, set SSL_CERT_FILE"
            return InstrumentError(f"{self.url}: {words}")
        return (TransientError if connected else ConnectionError)(f"{self.url}: {words}")

    def _retry_after(self, response: h11.Response) -> float:
        text, seconds = dict(response.headers).get(b"retry-after", b"0").decode("latin-1"), 0.0
        try:
            seconds = float(text)
        except ValueError:
            with suppress(ValueError, OverflowError):
                seconds = parsedate_to_datetime(text).timestamp() - time.time()
        if seconds > _LONGEST_PAUSE and response.status_code >= 400:
            raise InstrumentError(f"{self.url} asks us to come back in {seconds / 3600:.1f} hours")
        return 0.0 if math.isnan(seconds) else min(max(seconds, 0.0), _LONGEST_PAUSE)


def _checked_url(url: str) -> SplitResult:
    try:
        parts = urlsplit(url)
        host = (parts.hostname or "").encode("idna")
        valid = parts.scheme in ("http", "https") and host and parts.port != 0 and " " not in url
    except (ValueError, TypeError, AttributeError):
        valid = False
    # The URL is not quoted here, since it may hold a secret.
    if not valid:
        raise ArgumentError(
            "an instrument's URL has the form http://host:port or https://host/path"
        )
    if "@" in parts.netloc or parts.query or parts.fragment:
        raise ArgumentError(
            "an instrument's URL is logged, so it may have no password or query; "
            f"put a token in {wire.TOKEN_VARIABLE}"
        )
    return parts


def _json_object(content: bytearray) -> dict[str, Any]:
    try:
        body = json.loads(content)
    except (ValueError, RecursionError):
        return {}
    return body if isinstance(body, dict) else {}
