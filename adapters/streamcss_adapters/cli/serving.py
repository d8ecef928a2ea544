"""`streamcss serve`."""

import asyncio
import random
import socket
from argparse import Namespace
from contextlib import AsyncExitStack

from streamcss import ArgumentError, Ledger, Meter, Oracle, Request, TransientError
from streamcss.arguments import real_number, whole_number
from streamcss.driver.oracle import Terms, Wrapper, pass_on
from streamcss.extras import require
from streamcss_adapters import SqliteCache, instrument_app
from streamcss_adapters.cli.output import bill_in_words, say
from streamcss_adapters.cli.sources import Source
from streamcss_adapters.remote import wire


class _Playing(Wrapper):
    """An oracle as the flags want it: under another identity, slow or flaky."""

    identity: str | None = None

    def __init__(self, oracle: Oracle, arguments: Namespace) -> None:
        super().__init__(oracle)
        identity = arguments.identity
        self.identity = getattr(oracle, "identity", None) if identity is None else identity
        self._latency = real_number("--latency", arguments.latency, zero=True)
        self._failure_rate = real_number("--failure-rate", arguments.failure_rate, 1, zero=True)
        self._luck = random.Random(0)

    async def answer(self, call: Request, terms: Terms) -> None:
        await asyncio.sleep(self._latency)
        if self._luck.random() < self._failure_rate:
            raise TransientError("simulated failure")
        await pass_on(self.inner, call, terms)


def serve(arguments: Namespace) -> None:
    """Serve a file or a function as a remote instrument."""
    uvicorn, host, ledger = require("uvicorn", "server"), arguments.host, Ledger()
    token = wire.token_from_environment()
    if not wire.is_loopback(host) and token is None:
        raise ArgumentError(f"others could reach {host!r}, so set {wire.TOKEN_VARIABLE} first")
    address = (host, whole_number("--port", arguments.port, 0, 65535))
    source = Source.of(arguments)
    if arguments.max_calls is None:
        arguments.max_calls = 1 if source.kind == "function" else 8
    family, name = (socket.AF_INET6, f"[{host}]") if ":" in host else (socket.AF_INET, host)

    async def run() -> None:
        async with source.open(arguments, retrying=False) as (oracle, _), AsyncExitStack() as stack:
            oracle = _Playing(oracle, arguments)
            if arguments.cache:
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
            listener = stack.enter_context(socket.create_server(address, family=family))
            # Connections inherit this. Without it, a reply can wait for a delayed acknowledgement.
            listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            scheme = "https" if arguments.certfile else "http"
            say(f"Serving a {oracle.shape[0]:,} x {oracle.shape[1]:,} matrix; Ctrl-C stops it.")
            print(f"{scheme}://{name}:{listener.getsockname()[1]}", flush=True)
            await uvicorn.Server(config).serve([listener])

    try:
        asyncio.run(run())
    except KeyboardInterrupt:
        say(f"Stopped: {bill_in_words(ledger.as_dict())}.")
