"""What a study found, in two or three sentences for a reader who reads no further."""

import numpy as np

from streamcss import Goal
from streamcss.model.estimate import Estimate
from streamcss_adapters.printable import (
    number,
    on_log_scale,
    percent,
    r2_with_interval,
    with_interval,
)
from streamcss_adapters.report.contents import Contents

_POOR = 0.075  # R² that would not even be called a tenth
_SHARES = {
    0.1: "only about a tenth",
    0.2: "only about a fifth",
    0.25: "only about a quarter",
    1 / 3: "about a third",
    0.4: "about two fifths",
    0.5: "about half",
    0.6: "about three fifths",
    2 / 3: "about two thirds",
    0.75: "about three quarters",
    0.8: "about four fifths",
    0.9: "about nine tenths",
    1.0: "nearly all",
}


def conclusion(contents: Contents) -> str:
    result, status, goal = contents.result, contents.status, contents.goal
    if not (count := len(result.columns)):
        return f"No {contents.column.one} has been chosen: none was seen to predict the others."
    these, s = ("this", "s") if count == 1 else ("these", "")  # `s` ends the panel's verbs
    panel = f"{count:,} of {contents.column.counted(result.shape[1])}"
    panel = f"the {panel} now in use" if status.is_stream else f"{these} {panel}"
    if contents.is_provisional:
        return (
            "The study is not finished, so it is too early for a conclusion. "
            f"So far {panel} look{s} best, but the choice may well change."
        )
    # The first sentence starts in lower case, and stands alone if there are warnings.
    if goal is Goal:
        first, more = _of_r2(contents, panel, s)
    elif goal.ranks_rows:
        first, more = _of_means(contents, panel, s)
    else:
        first, more = f"{panel} serve{s} for {goal.purpose}.", ""
        if result.score:
            value, interval = r2_with_interval(*result.score)
            more = f"The estimated {goal.score_name} is {value} (probably {interval})."
    if status.warnings:
        return (
            "Do not rely on this result until what is flagged above has been settled. "
            f"As the data stand, {first}"
        )
    advice = status.outlook.advice if contents.is_judged and status.outlook else ""
    sentences = first[0].upper() + first[1:], more, advice and contents.wording.reworded(advice)
    return " ".join(filter(None, sentences))


def _of_r2(contents: Contents, panel: str, s: str) -> tuple[str, str]:
    result, row, column = contents.result, contents.row, contents.column
    r2, others, n_cols = result.estimated_r2, result.r2_of_others, result.shape[1]
    if not (unchosen := n_cols - len(result.columns)):
        return f"every {column.one} is chosen, so there is nothing left to predict.", ""
    if r2 is None:
        return (
            f"it is not known how well {panel} predict{s} a new {row.one}.",
            f"Too few {row.many} have enough values to check that.",
        )
    what, whole = f"a new {row.one}", f"all {column.many}"
    rest = f"the {column.counted(unchosen)} that would not be measured"
    if 0 < len(targets := np.flatnonzero(result.spec.targets or [])) < n_cols:
        if not (left := len(np.setdiff1d(targets, result.columns))):
            more = (
                others and f"For {rest}, the share of the variation predicted is {_share(others)}."
            )
            return f"every target is among {panel}, so none needs to be predicted.", more or ""
        what += f"'s {len(targets):,} target {column.one if len(targets) == 1 else column.many}"
        rest = f"the {left:,} target{'s' * (left > 1)} that would not be measured"
        whole = "all the targets"
    # R² counts the chosen columns as predicted, so it can look fair when nothing else is.
    if any(each.value < _POOR or each.low <= 0 for each in (r2, others or r2)):
        return (
            f"{panel} {'has' if s else 'have'} not been shown to predict the rest of {what} any "
            f"better than guessing each {column.one}'s mean.",
            f"So the other {column.many} would still have to be measured.",
        )
    more = ""
    if others:
        more = f"For {whole}, with the chosen ones counted as known, it is {_share(r2)}."
        r2, what = others, f"{rest} in a new {row.one}"
    share = f"{share_in_words(r2)} of the variation in {what}{on_log_scale(result.log)}"
    return f"{panel} predict{s} {share} {_likely(r2)}.", more


def share_in_words(r2: Estimate) -> str:
    """The nearest simple fraction, unless the interval rules that out."""
    if r2.value < _POOR:
        return "next to none"
    nearest = min(_SHARES, key=lambda share: abs(share - r2.value))
    fits = nearest == 1 or r2.low <= nearest <= r2.high
    return _SHARES[nearest] if fits else f"about {percent(r2.value)}"


def _share(r2: Estimate) -> str:
    return f"{share_in_words(r2)} {_likely(r2)}" if r2.high > 0 else share_in_words(r2)


def _likely(r2: Estimate) -> str:
    low, high = percent(max(r2.low, 0)), percent(r2.high)
    if low == high:
        return f"(probably {low})"
    return f"(probably {low} or more)" if r2.high > 0.99 else f"(probably {low} to {high})"


def _of_means(contents: Contents, panel: str, s: str) -> tuple[str, str]:
    what = f"a new {contents.row.one}'s {contents.mean} over {contents.mean_over}"
    if not contents.has_one_scale:
        return f"{panel} serve{s} to estimate {what}.", ""
    (value, low, high), more = contents.row_means, ""
    if (count := np.isfinite(value).sum()) > 1:
        best = np.nanargmax(value)
        figure = contents.wording.quantity(with_interval(value[best], low[best], high[best])[0])
        labels = contents.matrix.row_labels
        name = labels[best] if labels else f"number {best}"
        more = (
            f"Of the {contents.row.counted(count)} here, {name} has the highest estimate, {figure}."
        )
        if (rivals := (high >= low[best]).sum() - 1) > 0:
            more += f" But {rivals:,} other{'s' * int(rivals > 1)} cannot be told apart from it."
    return f"{panel} estimate{s} {what}{_precision(contents)}.", more


def _precision(contents: Contents) -> str:
    """How far a 90% interval usually reaches, for a row that has only the chosen columns."""
    _, low, high = contents.result.means_from_panel()
    if not (len(low) and np.isfinite([low, high]).all()):
        return ""
    if contents.mean != "mean" and (low > 0).all():
        reach = f"a factor of {number(np.median(np.sqrt(high / low)))}"
    else:
        reach = contents.wording.quantity(number(np.median(high - low) / 2, 2))
    return f" to within about {reach}, nine times in ten"
