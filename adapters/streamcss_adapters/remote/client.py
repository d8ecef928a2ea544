"""The client of an instrument that speaks the HTTP protocol."""

from typing import Literal, Self

from streamcss import InstrumentError, MeasurementError, Retry
from streamcss.arguments import real_number
from streamcss.driver.oracle import NO_TERMS

_DESCRIBE_ATTEMPTS = 6  # a mistyped address should not take long to fail


class RemoteInstrument(Retry):
    """An instrument that speaks the HTTP protocol. Use it with `async with`.

    It retries by itself. A bearer token is read from the environment variable STREAMCSS_TOKEN.

    Parameters
    ----------
    url : str
    attempts, backoff, rate, on_failure, deadline
        As for `Retry`.
    timeout : float
        Seconds for one HTTP exchange. A measurement that is polled may take until the `deadline`.
    proxy : str, optional
        The URL of an HTTP proxy. None is taken from the environment.
    allow_http : bool
        Send the token also to an http:// address on another machine, where others can read it.
    """

    def __init__(
        self,
        url: str,
        *,
        attempts: int = 8,
        timeout: float = 15.0,
        backoff: float = 0.1,
        rate: float | None = None,
        on_failure: Literal["stop", "missing"] = "stop",
        deadline: float | None = None,
        proxy: str | None = None,
        allow_http: bool = False,
    ) -> None:
        from streamcss_adapters.remote.calls import Server  # the HTTP library is slow to import

        self._server = Server(url, real_number("timeout", timeout), proxy, allow_http)
        super().__init__(
            self._server,
            attempts=attempts,
            backoff=backoff,
            rate=rate,
            on_failure=on_failure,
            deadline=deadline,
        )

    async def __aenter__(self) -> Self:
        self._server.open()
        try:
            attempts = min(self._attempts, _DESCRIBE_ATTEMPTS)
            await self._persist(lambda _: self._server.introduce(), NO_TERMS, attempts)
        except BaseException as error:
            await self._server.close()
            if isinstance(error, ConnectionError | MeasurementError):
                raise InstrumentError(f"no instrument answers at {error}") from None
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._server.close()

    def __repr__(self) -> str:
        return f"RemoteInstrument({self._server.url!r})"
