"""A server process: the real app and uvicorn, behind a proxy that spoils a share of the exchanges.

Arguments: the port (0 for any), the share, and a file in which to note each measured cell.
"""

import asyncio
import contextlib
import itertools
import random
import re
import socket
import sys

import uvicorn

from streamcss_adapters import instrument_app, synthetic

MATRIX = synthetic.low_rank((40, 60), 5, noise=0.1)
MATRIX[3, ::4] = float("nan")
FAULTS = ["500", "429", "drop before", "drop after", "502 after", "hang", "cut", "garbage", "short"]


class Instrument:
    shape, identity, max_cells, max_calls = MATRIX.shape, "plate 1", 8, 6

    async def measure(self, rows, cols):
        await asyncio.sleep(0.002)
        with open(sys.argv[3], "a") as books:
            books.writelines(f"{row},{col}\n" for row, col in zip(rows, cols, strict=True))
        return MATRIX[rows, cols]


def reply(status, body, extra=""):
    return f"HTTP/1.1 {status} X\r\nContent-Length: {len(body)}\r\n{extra}\r\n{body}".encode()


async def message(reader):
    head = await reader.readuntil(b"\r\n\r\n")
    length = re.search(rb"(?i)content-length: (\d+)", head)
    return head + await reader.readexactly(int(length[1]) if length else 0)


async def main():
    backend = socket.create_server(("127.0.0.1", 0))
    backend.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    luck, faults = random.Random(0), itertools.cycle(FAULTS)

    async def proxy(reader, writer):
        from_app, to_app = await asyncio.open_connection(*backend.getsockname())
        with (
            contextlib.suppress(EOFError, OSError),
            contextlib.closing(writer),
            contextlib.closing(to_app),
        ):
            while True:
                request = await message(reader)
                fault = next(faults) if luck.random() < float(sys.argv[2]) else None
                if fault in ("500", "429"):
                    writer.write(reply(fault, "<html>", "Retry-After: 0.05\r\n"))
                    continue
                if fault == "drop before":
                    return
                to_app.write(request)
                answer = await message(from_app)
                if fault == "hang":
                    await reader.read()
                spoilt = {
                    "502 after": reply(502, ""),
                    "cut": answer[:-9],
                    "garbage": reply(200, "{oops"),
                    "short": reply(200, '{"values": []}'),
                }
                writer.write(spoilt.get(fault, b"") if fault else answer)
                if fault in ("drop after", "hang", "cut"):
                    return

    front = await asyncio.start_server(proxy, "127.0.0.1", int(sys.argv[1]))
    print(front.sockets[0].getsockname()[1], flush=True)
    config = uvicorn.Config(instrument_app(Instrument()), log_level="error")
    await uvicorn.Server(config).serve([backend])


if __name__ == "__main__":
    asyncio.run(main())
