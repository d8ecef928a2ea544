"""One HTTP exchange, with every way it can fail sorted into passing and permanent."""

import json
import math
import os
import ssl
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from datetime import UTC
from email.utils import parsedate_to_datetime
from typing import TYPE_CHECKING, Any, NamedTuple
from urllib.parse import SplitResult, urlsplit

import anyio
from anyio.lowlevel import current_token

from streamcss import ArgumentError, InstrumentError
from streamcss_adapters.remote import wire

if TYPE_CHECKING:
    from httpx2 import AsyncClient

_LONGEST_PAUSE = 3600.0  # seconds of Retry-After; beyond it, stopping and resuming is better
_LONGEST_IDLE = 2.0  # seconds; servers close idle connections, uvicorn after five
# OpenSSL's X509_V_ERR codes.
_UNKNOWN_AUTHORITY, _MALFORMED = (2, 18, 19, 20, 21), range(78, 95)


class Reply(NamedTuple):
    status: int
    body: dict[str, Any]  # empty unless it was a JSON object
    retry_after: float
    words: str  # what to tell the user of it, if it is a refusal

    @property
    def is_own_error(self) -> bool:
        """As the protocol has it, and not from a framework or a proxy."""
        return isinstance(self.body.get("error"), str)


class Transport:
    def __init__(self, url: str, timeout: float, proxy: str | None, allow_http: bool) -> None:
        address = _checked_url(url)
        self.url, self._timeout, self._proxy = url.rstrip("/"), timeout, proxy
        self._token = wire.token_from_environment()
        self._headers = {"Prefer": f"wait={int(timeout / 2)}"}
        hosts = [address.hostname]
        if proxy is not None:
            if (through := _split_url(proxy)) is None:
                raise ArgumentError("a proxy's URL has the form http://host:port")
            hosts.append(through.hostname)
        if self._token:
            self._headers["Authorization"] = f"Bearer {self._token}"
            if address.scheme == "http" and not (allow_http or all(map(wire.is_loopback, hosts))):
                raise ArgumentError(
                    f"the token in {wire.TOKEN_VARIABLE} would go to {self.url} unencrypted. Use "
                    "https, or on a network that you trust, say --allow-http (in Python, "
                    "allow_http=True)"
                )
        # It trusts the system's certificates, or those in SSL_CERT_FILE. They are slow to load.
        is_plain = address.scheme == "http" and proxy is None
        self._tls = (
            ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT) if is_plain else ssl.create_default_context()
        )
        self._kept: tuple[object, AsyncClient] | None = None

    def open(self) -> None:
        """Keep connections alive on this event loop, until `close`."""
        self._kept = self._kept or (current_token(), self._new_client())

    async def close(self) -> None:
        kept, self._kept = self._kept, None
        if kept and kept[0] == current_token():
            with anyio.CancelScope(shield=True):
                await kept[1].aclose()

    async def exchange(
        self, path: str, most_bytes: int, body: Any = None, key: str = "", *, at_once: bool = False
    ) -> Reply:
        """POSTs `body` under the idempotency `key`, or without them GETs.

        Without a whole reply it raises ConnectionError, on which `Retry` never halves a call.
        """
        import httpx2

        method, headers = ("GET", {}) if body is None else ("POST", {"Idempotency-Key": key})
        if at_once:  # before a gateway can tire of waiting
            headers["Prefer"] = "wait=0"
        content = bytearray()
        try:
            with anyio.fail_after(self._timeout):
                async with (
                    self._client() as client,
                    client.stream(method, self.url + path, json=body, headers=headers) as response,
                ):
                    async for chunk in response.aiter_bytes():
                        if len(content) <= most_bytes:
                            content += chunk
                        else:
                            break
        except TimeoutError:
            raise ConnectionError(f"{self.url}: no reply within {self._timeout:g} s") from None
        except (httpx2.ConnectError, httpx2.ProxyError) as error:
            raise self._unreachable(error) from None
        except (httpx2.HTTPError, OSError) as error:
            words = self._scrubbed(error) or "the connection broke"
            raise ConnectionError(f"{self.url}: {words}") from None
        except (httpx2.InvalidURL, UnicodeError) as error:  # such as that of a redirect
            raise InstrumentError(f"{self.url}: a malformed URL: {self._scrubbed(error)}") from None
        if len(content) > most_bytes:
            raise InstrumentError(f"{self.url}: its reply goes on beyond {most_bytes:,} bytes")
        status, answer = response.status_code, _json_object(content)
        said = answer.get("error") or " ".join(content[:2000].decode(errors="replace").split())
        if response.has_redirect_location:
            said = f"it redirects to {response.headers['Location']}; give the new address instead"
        words = f"{self.url}: HTTP {status}: {self._scrubbed(said)}".removesuffix(": ")
        pause = self._retry_after(response.headers.get("Retry-After", "0"), status)
        return Reply(status, answer, pause, words)

    def _new_client(self) -> "AsyncClient":
        import httpx2

        limits = httpx2.Limits(max_connections=None, keepalive_expiry=_LONGEST_IDLE)
        settings = {"headers": self._headers, "verify": self._tls, "proxy": self._proxy}
        return httpx2.AsyncClient(timeout=None, limits=limits, trust_env=False, **settings)  # type: ignore[arg-type]

    @asynccontextmanager
    async def _client(self) -> AsyncIterator["AsyncClient"]:
        if self._kept and self._kept[0] == current_token():
            yield self._kept[1]
        else:  # another loop, such as that of `select`, which may close without telling us
            async with self._new_client() as client:
                yield client

    def _scrubbed(self, text: object) -> str:
        """A server's words, which go into logs: never with the token in them."""
        words = str(text)
        return (words.replace(self._token, "[token]") if self._token else words)[:300]

    def _unreachable(self, error: Exception) -> Exception:
        words = f"{self.url}{' (by proxy)' * bool(self._proxy)}: {self._scrubbed(error)}"
        cause: BaseException | None = error
        while cause is not None and not isinstance(cause, ssl.SSLCertVerificationError):
            cause = cause.__cause__ or cause.__context__
        if cause is None:
            return ConnectionError(words)
        return InstrumentError(f"{self.url}: certificate verify failed: {_in_plain_words(cause)}")

    def _retry_after(self, text: str, status: int) -> float:
        seconds = 0.0
        try:
            seconds = float(text)
        except ValueError:
            with suppress(ValueError, OverflowError):
                then = parsedate_to_datetime(text)  # HTTP's asctime form names no zone, and is UTC
                seconds = then.replace(tzinfo=then.tzinfo or UTC).timestamp() - time.time()
        if seconds > _LONGEST_PAUSE and status >= 400:
            raise InstrumentError(f"{self.url} asks us to come back in {seconds / 3600:.1f} hours")
        return 0.0 if math.isnan(seconds) else min(max(seconds, 0.0), _LONGEST_PAUSE)


def _in_plain_words(error: ssl.SSLCertVerificationError) -> str:
    reason, trusted = error.verify_message, os.environ.get("SSL_CERT_FILE")
    if error.verify_code in _MALFORMED:
        return (
            f"{reason}. It, or its authority's, breaks a rule of RFC 5280, which Python checks "
            "strictly from 3.13 on. Issue it again: an authority needs keyUsage and a critical "
            "basicConstraints, and a server an authorityKeyIdentifier"
        )
    if error.verify_code not in _UNKNOWN_AUTHORITY:
        return reason
    if not trusted:
        return f"{reason}. To trust a lab's own authority, set SSL_CERT_FILE"
    lack = "lacks the authority that signed it" if os.path.isfile(trusted) else "does not exist"
    return f"{reason}. The file of trusted certificates, {trusted}, {lack}"


def _split_url(url: str) -> SplitResult | None:
    import httpx2

    with suppress(ValueError, TypeError, AttributeError, httpx2.InvalidURL):
        parts = urlsplit(url)
        # The HTTP library and the resolver each refuse some names that the other takes.
        host = httpx2.URL(url).host and (parts.hostname or "").encode("idna")
        plain = url.isprintable() and " " not in url
        if parts.scheme in ("http", "https") and host and parts.port != 0 and plain:
            return parts
    return None


def _checked_url(url: str) -> SplitResult:
    """The URL is not quoted in a refusal, since it may hold a secret."""
    if (parts := _split_url(url)) is None:
        raise ArgumentError(
            "an instrument's URL has the form http://host:port or https://host/path, "
            "with a valid host name or IP address"
        )
    if "@" in parts.netloc or "?" in url or "#" in url:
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
