"""The files of a made-up screen, for the tutorial."""

import argparse
from contextlib import ExitStack

from streamcss.arguments import whole_number
from streamcss_adapters import synthetic
from streamcss_adapters.cli.overwriting import Output

_KINASES, _NEW, _COMPOUNDS = 60, 3, 40


def write_example(arguments: argparse.Namespace) -> None:
    shape, seed = (_KINASES + _NEW, _COMPOUNDS), whole_number("--seed", arguments.seed, least=0)
    truth = 50 + 700 * synthetic.low_rank(shape, rank=4, noise=0.3, seed=seed)
    kinases = [f"kinase {i + 1}" for i in range(shape[0])]
    compounds = [f"compound {j + 1}" for j in range(shape[1])]
    table = [",".join(["kinase", *compounds])]
    for name, values in zip(kinases, truth, strict=True):
        table.append(",".join([name, *(f"{value:.1f}" for value in values)]))
    files = {
        "kinases.txt": kinases[:_KINASES],
        "compounds.txt": compounds,
        "new-kinases.txt": kinases[_KINASES:],
        "truth.csv": table,
    }
    arguments.files.mkdir(parents=True, exist_ok=True)
    with ExitStack() as drafts:  # the table is settled first, since only it depends on the seed
        for name, lines in files.items():
            output = Output(arguments.files / name, arguments)
            drafts.enter_context(output.open(is_data=True)).write("\n".join(lines) + "\n")
