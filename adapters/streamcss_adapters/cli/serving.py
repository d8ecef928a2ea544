"""`streamcss serve`."""

import argparse
import asyncio
import random
import socket
from contextlib import AsyncExitStack
from pathlib import Path

from streamcss import ArgumentError, Ledger, Meter, Oracle, Request, TransientError
from streamcss.arguments import real_number, whole_number
from streamcss.driver.oracle import Terms, Wrapper, pass_on
from streamcss.extras import require
from streamcss_adapters.cli import flags
from streamcss_adapters.cli.output import bill_in_words, say
from streamcss_adapters.cli.reading_flags import add_reading
from streamcss_adapters.cli.sources import Source, add_source
from streamcss_adapters.remote import wire
from streamcss_adapters.remote.app import instrument_app
from streamcss_adapters.sessions.cache import SqliteCache


def add_commands(commands: flags.Commands) -> None:
    parser = flags.add_command(commands, "serve", serve)
    add_source(parser)
    add = parser.add_argument
    add("--port", type=int, default=8000, metavar="N", help="0 takes a free one (default: 8000)")
    add("--host", default="127.0.0.1", help=f"any but loopback needs {wire.TOKEN_VARIABLE}")
    add("--identity", metavar="TEXT", help="names the sample; change it when that changes")
    add("--channels", type=int, metavar="N", help="calls at once (default: 8; for a function 1)")
    add("--max-cells", type=int, metavar="N", help=f"in a call (default: {wire.DEFAULT_MAX_CELLS})")
    add("--latency", type=float, default=0.0, metavar="SECONDS", help="to add to each call")
    add("--failure-rate", type=float, default=0.0, metavar="SHARE", help="of calls that get a 503")
    add("--cache", type=Path, metavar="FILE", help="measure no cell twice, even after a restart")
    add("--certfile", metavar="PEM", help="serve https with this certificate")
    add("--keyfile", metavar="PEM", help="its key, if that is in another file")
    add("--allow-http", action="store_true", help="send the token to a SOURCE without https")
    add_reading(parser)


class _Playing(Wrapper):
    """An oracle as the flags want it: under another identity, slow or flaky."""

    identity: str | None = None

    def __init__(
        self, oracle: Oracle, identity: str | None, latency: float, failure_rate: float
    ) -> None:
        super().__init__(oracle)
        self.identity = getattr(oracle, "identity", None) if identity is None else identity
        self._latency = real_number("--latency", latency, zero=True)
        self._failure_rate = real_number("--failure-rate", failure_rate, 1, zero=True)
        self._luck = random.Random(0)

    async def answer(self, call: Request, terms: Terms) -> None:
        await asyncio.sleep(self._latency)
        if self._luck.random() < self._failure_rate:
            raise TransientError("simulated failure")
        await pass_on(self.inner, call, terms)


def serve(arguments: argparse.Namespace) -> None:
    """Serve a file or a function as a remote instrument."""
    uvicorn, host, ledger = require("uvicorn", "server"), arguments.host, Ledger()
    token = wire.token_from_environment()
    if not wire.is_loopback(host) and token is None:
        raise ArgumentError(f"others could reach {host!r}, so set {wire.TOKEN_VARIABLE} first")
    address = (host, whole_number("--port", arguments.port, 0, 65535))
    source = Source.of(arguments)
    usual = 1 if source.kind == "function" else 8
    channels = usual if arguments.channels is None else arguments.channels

    async def run() -> None:
        async with AsyncExitStack() as stack:
            oracle = await stack.enter_async_context(
                source.open(
                    retrying=False,
                    allow_http=arguments.allow_http,
                    max_calls=channels,
                    max_cells=arguments.max_cells,
                )
            )
            oracle = _Playing(oracle, arguments.identity, arguments.latency, arguments.failure_rate)
            if arguments.cache is not None:
                oracle = await stack.enter_async_context(SqliteCache(oracle, arguments.cache))
            config = uvicorn.Config(
                instrument_app(Meter(oracle, ledger)),
                # httptools is faster, but takes headers of any size: not for use among strangers.
                http="h11" if token else "auto",
                log_level="warning",
                lifespan="off",
                access_log=False,
                proxy_headers=False,
                server_header=False,
                timeout_graceful_shutdown=2,
                ssl_certfile=arguments.certfile,
                ssl_keyfile=arguments.keyfile,
            )
            config.load()
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            listener = stack.enter_context(socket.create_server(address, family=family))
            # Connections inherit this. Without it, a reply can wait for a delayed acknowledgement.
            listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            scheme = "https" if arguments.certfile else "http"
            name = f"[{host}]" if ":" in host else host
            say(f"Serving a {oracle.shape[0]:,} x {oracle.shape[1]:,} matrix; Ctrl-C stops it.")
            print(f"{scheme}://{name}:{listener.getsockname()[1]}", flush=True)
            await uvicorn.Server(config).serve([listener])

    try:
        asyncio.run(run())
    except KeyboardInterrupt:
        say(f"Stopped: {bill_in_words(ledger.as_dict())}.")
