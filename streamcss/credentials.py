"""Takes passwords, keys and tokens out of text that is about to be logged.

An instrument's exception often quotes the address or the headers that it was using.
"""

import re

_HIDDEN = "[hidden]"
_NAME = r"(?:key|token|secret|passw(?:or)?d|passphrase|pwd|credentials?|signature|auth|cookie)"
# What the first group matches is kept, and the rest is hidden.
_PATTERNS = [
    r"(://)[^\s/]{1,512}(?=@)",  # a URL's user and password
    r"((?<![^\s'\"(=,])[\w.-]{1,64}:)(?!//)\S{1,256}(?=@[\w\[])",  # the same without a scheme
    r"(://[\w.-]{0,64}:)\S{1,256}(?=@[\w\[])",  # a password with a slash in it
    r"([?&][\w.%-]{1,64}=)[^\s&'\"]+",  # any value in a query
    r"(\b(?:bearer|authorization['\"]?[:=,] *b?['\"]?\w+) +)[^\s'\"]+",
    rf"({_NAME}['\"]? ?= ?|{_NAME}['\"]: ?b?|(?:[-_]key|apikey|token|secret|password): ?)"
    r"(?:'[^']*'|\"[^\"]*\"|[^\s,;&'\")]+)",
]


def scrubbed(text: str) -> str:
    for pattern in _PATTERNS:
        text = re.sub(pattern, rf"\1{_HIDDEN}", text, flags=re.IGNORECASE)
    return text
