"""What a study found, in two or three sentences for a reader who reads no further."""

import numpy as np

from streamcss import Goal, Selection
from streamcss.model.estimate import Estimate
from streamcss_adapters.printable import number, percent, r2_with_interval, with_interval
from streamcss_adapters.report.contents import Contents
from streamcss_adapters.report.questions import has_a_common_scale, mean_noun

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
    result, wording = contents.result, contents.wording
    if result is None:
        return "There are no values yet, and so there is no conclusion."
    if not result.columns:
        return f"No {wording.column.one} has been chosen: none was seen to predict the others."
    if contents.is_provisional:
        look = _verb(result, "look")
        return (
            "The study is not finished, so it is too early for a conclusion. "
            f"So far {_panel(contents, result)} {look} best, but the choice may well change."
        )
    in_words = (
        _of_r2 if contents.goal is Goal else _of_means if contents.goal.ranks_rows else _of_score
    )
    found = in_words(contents, result)
    if contents.status.warnings:
        doubt = "Do not rely on this result until what is flagged above has been settled."
        return f"{doubt} As the data stand, {found[0]}"
    if contents.is_judged and contents.status.outlook:
        found += [wording.reworded(contents.status.outlook.advice)]
    words = " ".join(found)
    return words[0].upper() + words[1:]


def share_in_words(r2: Estimate) -> str:
    """The nearest simple fraction, unless the interval rules that out."""
    if r2.value < _POOR:
        return "next to none"
    nearest = min(_SHARES, key=lambda share: abs(share - r2.value))
    fits = nearest == 1 or r2.low <= nearest <= r2.high
    return _SHARES[nearest] if fits else f"about {percent(r2.value)}"


def _panel(contents: Contents, result: Selection) -> str:
    count, among = len(result.columns), contents.wording.column.counted(result.shape[1])
    if contents.status.is_stream:
        return f"the {count:,} of {among} now in use"
    return f"{'this' if count == 1 else 'these'} {count:,} of {among}"


def _verb(result: Selection, verb: str) -> str:
    return verb + "s" * (len(result.columns) == 1)


def _of_r2(contents: Contents, result: Selection) -> list[str]:
    """The first sentence starts in lower case, and stands alone if there are warnings."""
    (_, row, column, _), panel = contents.wording, _panel(contents, result)
    r2, others, count = result.estimated_r2, result.r2_of_others, len(result.columns)
    if count == result.shape[1]:
        return [f"every {column.one} is chosen, so there is nothing left to predict."]
    if r2 is None:
        return [
            f"it is not known how well {panel} {_verb(result, 'predict')} a new {row.one}.",
            f"Too few {row.many} have enough values to check that.",
        ]
    targets = np.flatnonzero(result.spec.targets or [])
    left = len(np.setdiff1d(targets, result.columns)) if len(targets) else result.shape[1] - count
    rest = f"the {column.counted(left or result.shape[1] - count)} that would not be measured"
    if len(targets) and not left:
        found = [f"every target is among {panel}, so none needs to be predicted."]
        if others is not None:
            found += [f"For {rest}, the share of the variation predicted is {_share(others)}."]
        return found
    what, whole = f"a new {row.one}", f"all {column.many}"
    if 0 < len(targets) < result.shape[1]:
        what += f"'s {len(targets):,} target {column.one if len(targets) == 1 else column.many}"
        rest = f"the {left:,} target{'s' * (left > 1)} that would not be measured"
        whole = "all the targets"
    # R² counts the chosen columns as predicted, so it can look fair when nothing else is.
    if any(each.value < _POOR or each.low <= 0 for each in (r2, others or r2)):
        has = "has" if count == 1 else "have"
        return [
            f"{panel} {has} not been shown to predict the rest of {what} any better than "
            f"guessing each {column.one}'s mean.",
            f"So the other {column.many} would still have to be measured.",
        ]
    predict = (
        f"{_verb(result, 'seem')} to predict"
        if contents.status.warnings
        else _verb(result, "predict")
    )
    scale = ", on the log scale" if result.spec.log is True else ""
    scale = scale or ", partly on the log scale" * bool(result.spec.log)
    if others is None:
        share = f"{share_in_words(r2)} of the variation in {what}{scale}"
        return [f"{panel} {predict} {share} {_likely(r2)}."]
    return [
        f"{panel} {predict} {share_in_words(others)} of the variation in {rest} in a new "
        f"{row.one}{scale} {_likely(others)}.",
        f"For {whole}, with the chosen ones counted as known, it is {_share(r2)}.",
    ]


def _share(r2: Estimate) -> str:
    return f"{share_in_words(r2)} {_likely(r2)}" if r2.high > 0 else share_in_words(r2)


def _likely(r2: Estimate) -> str:
    low, high = percent(max(r2.low, 0)), percent(r2.high)
    if low == high:
        return f"(probably {low})"
    return f"(probably {low} or more)" if r2.high > 0.99 else f"(probably {low} to {high})"


def _of_score(contents: Contents, result: Selection) -> list[str]:
    goal = contents.goal
    found = [f"{_panel(contents, result)} {_verb(result, 'serve')} for {goal.purpose}."]
    if result.score is not None:
        value, interval = r2_with_interval(*result.score)
        found += [f"The estimated {goal.score_name} is {value} (probably {interval})."]
    return found


def _of_means(contents: Contents, result: Selection) -> list[str]:
    wording, mean, panel = contents.wording, mean_noun(result), _panel(contents, result)
    over = "the targets" if result.spec.targets else f"all {wording.column.many}"
    what = f"a new {wording.row.one}'s {mean} over {over}"
    if not has_a_common_scale(result):
        return [f"{panel} {_verb(result, 'serve')} to estimate {what}."]
    found = [f"{panel} {_verb(result, 'estimate')} {what}{_precision(contents, result)}."]
    value, low, high = contents.row_means
    if len(order := np.argsort(-value)[: np.isfinite(value).sum()]) > 1:
        first, rivals = order[0], int((high[order[1:]] >= low[order[0]]).sum())
        figure = wording.quantity(with_interval(value[first], low[first], high[first])[0])
        name, rows = contents.matrix.rows.names([first])[0], wording.row.counted(len(order))
        name = name if contents.matrix.row_labels else f"number {name}"
        found += [f"Of the {rows} here, {name} has the highest estimate, {figure}."]
        if rivals:
            found += [f"But {rivals:,} other{'s' * (rivals > 1)} cannot be told apart from it."]
    return found


def _precision(contents: Contents, result: Selection) -> str:
    """How far a 90% interval usually reaches, for a row that has only the chosen columns."""
    _, low, high = result.means_from_panel()
    if not (len(low) and np.isfinite([low, high]).all()):
        return ""
    if mean_noun(result) != "mean" and (low > 0).all():
        reach = f"a factor of {number(np.median(np.sqrt(high / low)))}"
    else:
        reach = contents.wording.quantity(number(np.median(high - low) / 2, 2))
    return f" to within about {reach}, nine times in ten"
