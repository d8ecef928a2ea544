"""`streamcss add`."""

import argparse
from pathlib import Path
from typing import Any

from streamcss.data.description import Axis
from streamcss_adapters import Session
from streamcss_adapters.cli import flags
from streamcss_adapters.cli.aim_flags import announced
from streamcss_adapters.cli.feature_flags import add_features, feature_options
from streamcss_adapters.cli.output import command_line, say
from streamcss_adapters.cli.session_file import in_session
from streamcss_adapters.cli.sources import Source
from streamcss_adapters.files.side_files import read_labels, read_prices
from streamcss_adapters.printable import number
from streamcss_adapters.sessions.growing import grown_matrix
from streamcss_adapters.sessions.money import summary
from streamcss_adapters.sessions.planning import chooser
from streamcss_adapters.sessions.state import Run


def add_commands(commands: flags.Commands) -> None:
    parser = flags.add_command(commands, "add", add)
    flags.add_session(parser, run=False)
    flags.add_labels(parser, "the new shape, if there are no labels")
    parser.add_argument("--prices", type=Path, metavar="FILE", help="of old and new, if it has any")
    parser.add_argument(
        "--cells",
        type=flags.budget,
        required=True,
        help="to measure: a count (2000), or a share of the new rows and columns (0.3)",
    )
    flags.add_new_limit(parser.add_argument)
    add_features(parser)


def add(arguments: argparse.Namespace) -> None:
    """Add rows or columns to a session, which goes on from all that was measured."""

    def labels(path: Path | None, axis: Axis) -> list[str]:
        return announced(path, *read_labels(path, arguments.encoding, axis)) if path else []

    async def run(session: Session) -> None:
        state, given = session.state, dict[str, Any]()
        rows = labels(arguments.row_names, state.matrix.rows)
        cols = labels(arguments.column_names, state.matrix.cols)
        source, path = Source.stored_in(state), arguments.prices
        session.is_by_hand = not source.location
        if matrix := grown_matrix(chooser(session.journal, None), rows, cols, arguments.shape):
            given |= feature_options(arguments, matrix)
            given["prices"] = announced(path, *read_prices(path, matrix)) if path else None
        given |= {"row_labels": rows, "col_labels": cols, "shape": arguments.shape}
        await session.add(arguments.cells, max_spend=arguments.max_spend, **given)
        if matrix is None:
            return
        state = session.state
        say(
            f"The matrix is now {matrix.shape[0]:,} x {matrix.shape[1]:,}. {_going_on(state.run())}"
        )
        if state.limit is not None:
            say(summary(state.spending()))
        say(f"Next: {command_line('ask', arguments.session, '-o', 'round.csv')}")
        if source.location:
            resume = command_line("resume", arguments.session)
            say(f"Or, once {source} has the new part at its end: {resume}")

    in_session(arguments, run)


def _going_on(run: Run) -> str:
    limits, first = [], "The run goes on"
    if run.is_limited_by_cells:
        limits.append(f"{run.budget:,} more cells ({run.carried + run.budget:,} in all)")
    if (money := run.options.get("max_spend")) is not None:
        limits.append(f"{number(money, 6)} more to spend")
    if count := len(run.awaited):
        first = (
            f"The round that is out stays valid, and lacks {count:,} cells. Then the run goes on"
        )
    return f"{first} with at most {' and '.join(limits)}."
