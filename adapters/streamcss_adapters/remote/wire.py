"""What client and server share of the protocol. docs/protocol.md describes it."""

import hashlib
import ipaddress
import json
import os
import re

from streamcss import ArgumentError
from streamcss.numerics.arrays import Ints

VERSION = 1
DESCRIBE, MEASURE = f"/v{VERSION}/describe", f"/v{VERSION}/measure"
TOKEN_VARIABLE = "STREAMCSS_TOKEN"
DEFAULT_MAX_CELLS = 1024


def token_from_environment() -> str | None:
    token = os.environ.get(TOKEN_VARIABLE, "").strip()
    if not re.fullmatch(r"[!-~]*", token):
        raise ArgumentError(f"{TOKEN_VARIABLE} may hold only visible ASCII characters")
    return token or None


def is_loopback(host: str | None) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return False


def idempotency_key(context: object, rows: Ints, cols: Ints) -> str:
    """Derived, so that a resumed run makes the same key without having stored it."""
    cells = rows.astype(">i8").tobytes() + cols.astype(">i8").tobytes()
    return hashlib.sha256(json.dumps(context).encode() + cells).hexdigest()
