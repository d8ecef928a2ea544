"""The files of a made-up screen, for the tutorial."""

from pathlib import Path

from streamcss.arguments import whole_number
from streamcss_adapters import synthetic
from streamcss_adapters.cli.output import say
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.output.writing import replacing

_KINASES, _NEW, _COMPOUNDS = 60, 3, 40


def write_example(folder: Path, seed: int) -> None:
    shape, seed = (_KINASES + _NEW, _COMPOUNDS), whole_number("--seed", seed, least=0)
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
    texts = {folder / name: "\n".join(lines) + "\n" for name, lines in files.items()}
    for path, text in texts.items():
        if path.exists() and path.read_bytes() != text.encode():
            raise FormatError(f"{path} exists, and will not be overwritten: choose another folder")
    folder.mkdir(parents=True, exist_ok=True)
    for path, text in texts.items():
        with replacing(path) as file:
            file.write(text)
        say(f"Wrote {path}.")
