"""Users' text, and numbers, on a screen."""

import math
from collections.abc import Mapping

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_PLAIN_POWERS = range(-4, 12)  # of ten; report/page.js has the same


def plain(text: object) -> str:
    """A label must not be able to break a line or a drawing, or send the terminal a command."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def number(value: float, digits: int = 3) -> str:
    """With so many significant digits, or all those before the point: 0.0123, 1.5, 1,337."""
    if not math.isfinite(value):
        return "unknown" if math.isnan(value) else "-∞" if value < 0 else "∞"
    mantissa, _, exponent = f"{value:.{digits - 1}e}".partition("e")
    if (power := int(exponent)) not in _PLAIN_POWERS:
        return f"{float(mantissa):.{digits}g}×10{str(power).translate(_RAISED)}"
    text = f"{value:z,.{max(digits - 1 - power, 0)}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def with_interval(
    value: float, low: float, high: float, lower: float = -math.inf, upper: float = math.inf
) -> tuple[str, str]:
    """The value, and "low to high", with enough digits to tell the ends apart.

    A figure that has reached a limit reads such as >10."""
    digits = next((n for n in range(3, 9) if number(low, n) != number(high, n)), 3)

    def text(figure: float) -> str:
        if figure >= upper:
            return f">{number(upper)}"
        return f"<{number(lower)}" if figure <= lower else number(figure, digits)

    return text(value), text(low) if text(low) == text(high) else f"{text(low)} to {text(high)}"


def on_log_scale(log: object) -> str:
    """The end of a sentence, for a run's `log`."""
    return ", on the log scale" if log is True else ", partly on the log scale" * bool(log)


def percent(share: float) -> str:
    """Only none is 0%, and only all is 100%."""
    if 0 < share < 0.01:
        return "under 1%"
    return "over 99%" if 0.99 < share < 1 else f"{share:z.0%}"


def r2_number(value: float, digits: int = 2) -> str:
    """How far R² is below 0 tells a reader nothing more than that guessing would do better."""
    if math.isnan(value):
        return "unknown"
    return "below 0" if round(value, digits) < 0 else f"{value:z.{digits}f}"


def r2_with_interval(value: float, low: float, high: float) -> tuple[str, str]:
    """Such as "0.52" and "0.41 to 0.60", or "below 0" and "up to 0.17"."""
    digits = 2 if high - low > 0.03 else 3
    middle, start, end = (r2_number(each, digits) for each in (value, low, high))
    if round(high, digits) < 0:
        return middle, "all below 0"
    return middle, f"up to {end}" if round(low, digits) < 0 else f"{start} to {end}"


def hidden_in_words(low: float, high: float) -> str:
    """A range alone: a single figure for the hits that are still hidden is usually far too low."""
    if not high:
        return "probably none"
    return f"probably {low:,.0f} to {high:,.0f}" if low else f"perhaps up to {high:,.0f}"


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
