"""One HTTP exchange. Whatever may pass comes back as a `Reply`, and all else is raised."""

import json
import os
import ssl
import time
from contextlib import nullcontext, suppress
from email.utils import mktime_tz, parsedate_tz
from typing import Any, NamedTuple
from urllib.parse import SplitResult, urlsplit

import anyio
import httpx2
from anyio.lowlevel import current_token

from streamcss import ArgumentError, InstrumentError
from streamcss_adapters.remote import wire

_LONGEST_PAUSE = 3600.0  # seconds of Retry-After; beyond it, stopping and resuming is better
_LONGEST_IDLE = 2.0  # seconds; servers close idle connections, uvicorn after five
# OpenSSL's X509_V_ERR codes.
_UNKNOWN_AUTHORITY, _MALFORMED = (2, 18, 19, 20, 21), range(78, 95)


class Reply(NamedTuple):
    status: int
    body: dict[str, Any]  # empty unless it was a JSON object
    words: str  # what to tell the user of it, if it is a refusal
    retry_after: float = 0.0


class Transport:
    def __init__(self, url: str, timeout: float, proxy: str | None, allow_http: bool) -> None:
        # No refusal quotes the URL before it is known to hold no secret.
        address = _split_url(url, "an instrument's")
        if "@" in address.netloc or "?" in url or "#" in url:
            raise ArgumentError(
                "an instrument's URL is logged, so it may have no password or query; "
                f"put a token in {wire.TOKEN_VARIABLE}"
            )
        first_stop = address if proxy is None else _split_url(proxy, "a proxy's")
        is_local = wire.is_loopback(address.hostname) and wire.is_loopback(first_stop.hostname)
        self.url, self._timeout, self._proxy = url.rstrip("/"), timeout, proxy
        self._token = wire.token_from_environment()
        if self._token and address.scheme == "http" and not (allow_http or is_local):
            raise ArgumentError(
                f"the token in {wire.TOKEN_VARIABLE} would go to {url} unencrypted. Use https, or "
                "on a network that you trust, say --allow-http (in Python, allow_http=True)"
            )
        # It trusts the system's certificates, or those in SSL_CERT_FILE. They are slow to load.
        self._tls = ssl.create_default_context()
        self._kept: dict[object, httpx2.AsyncClient] = {}  # by event loop

    def open(self) -> None:
        """Keep connections alive on this event loop, until `close`."""
        self._kept.setdefault(current_token(), self._new_client())

    async def close(self) -> None:
        if client := self._kept.pop(current_token(), None):
            with anyio.CancelScope(shield=True):
                await client.aclose()

    async def exchange(
        self, path: str, most_bytes: int, body: Any = None, key: str = "", *, at_once: bool = False
    ) -> Reply:
        """POSTs `body` under the idempotency `key`, or without them GETs.

        `at_once` asks the server to answer before a gateway can tire of waiting.
        """
        headers = {"Prefer": f"wait={0 if at_once else int(self._timeout / 2)}"}
        if key:
            headers["Idempotency-Key"] = key
        if self._token:
            headers["Authorization"] = f"Bearer {self._token}"
        method, content = "POST" if key else "GET", bytearray()
        # Another loop, such as that of `select`, may end without telling us, so it keeps nothing.
        kept = self._kept.get(current_token())
        try:
            with anyio.fail_after(self._timeout):
                async with (
                    nullcontext(kept) if kept else self._new_client() as client,
                    client.stream(method, self.url + path, json=body, headers=headers) as response,
                ):
                    async for chunk in response.aiter_bytes():
                        content += chunk
                        if len(content) > most_bytes:
                            raise self.fault(f"its reply goes on beyond {most_bytes:,} bytes")
        except TimeoutError:
            return self.no_reply(f"no reply within {self._timeout:g} s")
        except (httpx2.HTTPError, OSError) as error:
            if advice := _fault_of_certificate(error):
                raise self.fault(f"certificate verify failed: {advice}") from None
            return self.no_reply(str(error) or "the connection broke")
        except (httpx2.InvalidURL, UnicodeError) as error:  # such as that of a redirect
            raise self.fault(f"a malformed URL: {error}") from None
        status, answer = response.status_code, {}
        with suppress(ValueError, TypeError, RecursionError):
            answer = {**json.loads(content)}  # which takes nothing but an object
        said = answer.get("error") or " ".join(content[:2000].decode(errors="replace").split())
        if response.has_redirect_location:
            said = f"it redirects to {response.headers['Location']}; give the new address instead"
        pause = _seconds_in(response.headers.get("Retry-After", ""))
        if pause > _LONGEST_PAUSE and status >= 400:
            raise self.fault(f"it asks us to come back in {pause / 3600:.1f} hours")
        words = self._words(f"HTTP {status}: {said}".removesuffix(": "))
        return Reply(status, answer, words, min(pause, _LONGEST_PAUSE))

    def no_reply(self, reason: str) -> Reply:
        """A lost or broken reply tells as little as a gateway's 502, so it becomes one."""
        return Reply(502, {}, self._words(reason))

    def fault(self, reason: str) -> InstrumentError:
        return InstrumentError(self._words(reason))

    def _words(self, reason: str) -> str:
        """A server's words go into logs, so they are never long, nor have the token in them."""
        if self._token:
            reason = reason.replace(self._token, "[token]")
        return f"{self.url}{' (by proxy)' * bool(self._proxy)}: {reason[:400]}"

    def _new_client(self) -> httpx2.AsyncClient:
        limits = httpx2.Limits(max_connections=None, keepalive_expiry=_LONGEST_IDLE)
        return httpx2.AsyncClient(
            verify=self._tls, proxy=self._proxy, timeout=None, limits=limits, trust_env=False
        )


def _seconds_in(retry_after: str) -> float:
    with suppress(ValueError, OverflowError):
        date = parsedate_tz(retry_after)  # without a zone, it is taken as UTC
        return max(0.0, mktime_tz(date) - time.time() if date else float(retry_after))
    return 0.0


def _fault_of_certificate(error: BaseException | None) -> str | None:
    """In plain words, if that is what has caused the error."""
    if not isinstance(error, ssl.SSLCertVerificationError):
        return _fault_of_certificate(error.__cause__ or error.__context__) if error else None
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


def _split_url(url: str, whose: str) -> SplitResult:
    with suppress(ValueError, TypeError, AttributeError, httpx2.InvalidURL):
        parts = urlsplit(url)
        # The HTTP library and the resolver each refuse some names that the other takes.
        host = httpx2.URL(url).host and (parts.hostname or "").encode("idna")
        plain = url.isprintable() and " " not in url
        if parts.scheme in ("http", "https") and host and parts.port != 0 and plain:
            return parts
    raise ArgumentError(
        f"{whose} URL has the form http://host:port or https://host/path, with a valid host name "
        "or IP address"
    )
