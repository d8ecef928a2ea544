import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"
PRINTS = {
    "controller.py": "The replay agrees: True",
    "dask_cluster.py": "<Selection: 6 of 100 columns",
    "remote_resume_replay.py": "The replay agrees: True",
    "sensor_stream.py": "Wrote stream.png",
    "short_benchmark.py": "The new model scores 0.",
    "test_my_controller.py": "1 passed",
    "image_compression.py": "Wrote compression.png",
}


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(path.name for path in EXAMPLES.glob("*.py")))
def test_each_example_runs_as_it_stands(name, tmp_path):
    runner = ["-m", "pytest", "-p", "no:cacheprovider"] if name.startswith("test_") else []
    command = [sys.executable, *runner, EXAMPLES / name]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, timeout=200)
    assert done.returncode == 0, done.stdout + done.stderr
    assert PRINTS[name] in done.stdout
