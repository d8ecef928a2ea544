"""The line of SCPI that measures a cell: how it is filled in, and how its reply comes apart."""

import re

from streamcss import ArgumentError, TransientError
from streamcss.data.description import Description
from streamcss_adapters.instruments.scpi_link import error_code

_PLAIN_WORD = re.compile(r"[A-Za-z0-9_.+\-]+")
# IEEE 488.2 puts semicolons between commands and between answers, but a string may hold them too.
_UNIT = re.compile(r'(?:"[^"]*"|[^;])+')
_STRING = re.compile(r'"[^"]*"')
_ERROR_QUERY = re.compile(r"(?i)\s*:?SYST(EM)?:ERR(OR)?(:NEXT)?\?")
_NO_READING = re.compile(rf"{_ERROR_QUERY.pattern}|\s*\*OPC\?")


class ScpiTemplate:
    def __init__(self, text: str, matrix: Description) -> None:
        self._text = text
        self._row_labels, self._col_labels = matrix.row_labels, matrix.col_labels
        self._queries = [line for line in text.splitlines() if "?" in line]
        if len(self._queries) > 1:
            raise ArgumentError('join the queries with ";" on one line, so that they get one reply')
        if text.count("?") > 1:
            units = _UNIT.findall(self._queries[0])
            self._queries = [unit for unit in units if "?" in _STRING.sub("", unit)]
        self.n_readings = sum(not _NO_READING.match(query) for query in self._queries)
        if not self.n_readings:
            raise ArgumentError('the query must ask for a reading, as "MEAS:VOLT:DC?" does')
        for field, labels in ("row_label", self._row_labels), ("col_label", self._col_labels):
            if "{" + field not in text:
                continue
            if labels is None:
                raise ArgumentError(f"the query has {{{field}}}, but there are no {field}s")
            for label in labels:
                if not _PLAIN_WORD.fullmatch(str(label)):
                    raise ArgumentError(f"the label {label!r} could change the command's meaning")
        try:
            self.command(0, 0)
        except (LookupError, ValueError) as error:
            raise ArgumentError(f"the query {text!r} cannot be filled in: {error}") from None

    def command(self, row: int, col: int) -> str:
        return self._text.format(
            row=row,
            col=col,
            row_label=self._row_labels and self._row_labels[row],
            col_label=self._col_labels and self._col_labels[col],
        )

    def split(self, reply: str) -> tuple[str, list[str]]:
        """The reading, and the errors that the template's own SYST:ERR? has reported."""
        answers = _UNIT.findall(reply) if len(self._queries) > 1 else [reply]
        if len(answers) != len(self._queries):
            raise TransientError(f"{reply!r} is not an answer to each of {self._queries}")
        readings, errors = [], []
        for query, answer in zip(self._queries, answers, strict=True):
            if not _NO_READING.match(query):
                readings.append(answer)
            elif _ERROR_QUERY.match(query) and error_code(answer):
                errors.append(answer.strip())
        return ";".join(readings), errors
