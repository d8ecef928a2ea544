"""One kept-alive HTTP/1.1 connection: h11 over an anyio stream.

A full client such as httpx takes about four times the CPU for each exchange, which is more than
32 channels of 20 ms leave.
"""

import ssl
import time

import anyio
import h11
from anyio.abc import ByteStream
from anyio.streams.tls import TLSStream

FAULTS = (OSError, h11.ProtocolError, anyio.BrokenResourceError, anyio.EndOfStream)
_LONGEST_IDLE = 2.0  # seconds; servers close idle connections, uvicorn after five


class Connection:
    def __init__(self, stream: ByteStream) -> None:
        self._stream, self._http = stream, h11.Connection(h11.CLIENT)
        self._last_used = time.monotonic()

    @classmethod
    async def open(cls, host: str, port: int, tls: ssl.SSLContext | None) -> "Connection":
        stream = await anyio.connect_tcp(host, port)
        if tls is None:
            return cls(stream)
        try:
            return cls(
                await TLSStream.wrap(
                    stream, hostname=host, ssl_context=tls, standard_compatible=False
                )
            )
        except BaseException:
            await anyio.aclose_forcefully(stream)
            raise

    @property
    def reusable(self) -> bool:
        idle = self._http.our_state is h11.IDLE and not self._http.trailing_data[0]
        return idle and time.monotonic() - self._last_used < _LONGEST_IDLE

    async def close(self) -> None:
        await anyio.aclose_forcefully(self._stream)

    async def exchange(
        self, request: h11.Request, body: bytes, most_bytes: int
    ) -> tuple[h11.Response, bytearray]:
        http, content, response = self._http, bytearray(), None
        events = (request, h11.Data(data=body), h11.EndOfMessage())
        await self._stream.send(b"".join(http.send(event) or b"" for event in events))
        while not isinstance(event := http.next_event(), h11.EndOfMessage):
            if event is h11.NEED_DATA:
                try:
                    http.receive_data(await self._stream.receive())
                except anyio.EndOfStream:
                    if response is None:
                        raise OSError("the connection was closed without a reply") from None
                    http.receive_data(b"")
            elif isinstance(event, h11.Response):
                response = event
            elif isinstance(event, h11.Data):
                content += event.data
                if len(content) > most_bytes:
                    raise OSError("the reply does not end")
            elif not isinstance(event, h11.InformationalResponse):
                raise OSError("the reply broke off")
        if http.our_state is http.their_state is h11.DONE and not http.trailing_data[1]:
            http.start_next_cycle()
        self._last_used = time.monotonic()
        assert response is not None
        return response, content
