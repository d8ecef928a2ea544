"""Users' text on a screen."""

from collections.abc import Mapping


def plain(text: object) -> str:
    """A label must not be able to break a line or a drawing, or send the terminal a command."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def gain_in_words(side: str, gain: Mapping[str, float] | None) -> str:
    whose = f"The {side}' features"
    if gain is None:
        return f"Too few cells were held out to say how much the {side}' features help."
    value, low, high = (round(100 * gain[name]) for name in ("value", "low", "high"))
    if low == high == 0:
        return f"{whose} make no difference to the table."
    of_what = "of the table's squared error"
    if low <= 0:
        return f"{whose} do not clearly help: they remove {low}% to {high}% {of_what}."
    return f"{whose} remove {value}% {of_what} (90% interval {low}% to {high}%)."
