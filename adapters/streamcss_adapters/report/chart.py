"""The frame of a square chart in SVG: its grid, ticks and the names of its axes."""

from collections.abc import Iterable, Mapping

from streamcss_adapters.report.markup import Markup, tag

_WIDTH, _BOTTOM, _EDGE, _LETTER = 400, 44, 14, 8


class Chart:
    """Places are shares of the way along an axis, and ticks are by place."""

    def __init__(self, across: Mapping[float, str], up: Mapping[float, str]) -> None:
        self._across, self._up = across, up
        self._left = 30 + _LETTER * max(map(len, up.values()), default=0)
        self._side = _WIDTH - self._left - 2 * _EDGE

    def x(self, place: float) -> float:
        return round(self._left + place * self._side, 1)

    def y(self, place: float) -> float:
        return round(_EDGE + (1 - place) * self._side, 1)

    def drawn(self, marks: Iterable[Markup], x_name: str, y_name: str, name: str) -> Markup:
        x, y, parts, middle = self.x, self.y, [], {"text_anchor": "middle"}
        for place, text in self._up.items():
            parts += [tag("line", x1=x(0), x2=x(1), y1=y(place), y2=y(place), class_="grid")]
            parts += [tag("text", text, x=x(0) - 8, y=y(place) + 4, text_anchor="end")]
        for place, text in self._across.items():
            parts += [tag("line", x1=x(place), x2=x(place), y1=y(0), y2=y(1), class_="grid")]
            parts += [tag("text", text, x=x(place), y=y(0) + 18, **middle)]
        parts += [tag("text", x_name, x=x(0.5), y=y(0) + _BOTTOM - 6, **middle)]
        parts += [tag("text", y_name, transform=f"translate(13,{y(0.5)}) rotate(-90)", **middle)]
        box, label = f"0 0 {_WIDTH} {y(0) + _BOTTOM}", f"{y_name} against {x_name}"
        return tag("svg", *parts, *marks, viewBox=box, role="img", aria_label=label, id=name)
