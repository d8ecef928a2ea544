"""The public way to the server, which imports Starlette only when it is called."""

from typing import Any

from streamcss import Oracle
from streamcss.extras import require


def instrument_app(oracle: Oracle, *, local_only: bool = True) -> Any:
    """An ASGI app that serves `oracle` to `RemoteInstrument`, on an asyncio server.

    If STREAMCSS_TOKEN is set, callers must send it.

    Parameters
    ----------
    oracle : Oracle
    local_only : bool
        Without a token, answer only requests that address the app as localhost, and that no proxy
        has forwarded.
    """
    require("starlette", "server")
    from streamcss_adapters.remote.server import Service

    return Service(oracle, local_only).app()
