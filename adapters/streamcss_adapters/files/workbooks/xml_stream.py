"""An XML document as a stream of elements, in memory that does not grow with the document."""

from collections.abc import Iterator
from typing import IO
from xml.parsers import expat

Attributes = dict[str, str]
Tag = tuple[str, Attributes]  # the name has no namespace prefix

_CHUNK = 2**16
_MAX_ELEMENT_BYTES = 2**24
_MAX_DEPTH = 1000


def elements(file: IO[bytes]) -> Iterator[tuple[Tag, Tag, str]]:
    """Each element's parent, the element, and its text. Children come before their parent."""
    opened: list[Tag] = [("", {})]
    closed: list[tuple[Tag, Tag, str]] = []
    text: list[str] = []

    def start(name: str, attributes: Attributes) -> None:
        opened.append((name.rpartition(":")[2], attributes))
        text.clear()

    def end(_: str) -> None:
        tag = opened.pop()
        closed.append((opened[-1], tag, "".join(text)))
        text.clear()

    def refuse_entity(*_: object) -> None:
        raise ValueError("its XML defines entities, which could expand without limit")

    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.EntityDeclHandler = text.append, refuse_entity
    pending = 0
    while chunk := file.read(_CHUNK):
        parser.Parse(chunk)
        pending = 0 if closed else pending + len(chunk)
        if pending > _MAX_ELEMENT_BYTES or len(opened) > _MAX_DEPTH:
            raise ValueError("its XML has an element that is too long or too deeply nested")
        yield from closed
        closed.clear()
    parser.Parse(b"", True)
    yield from closed
