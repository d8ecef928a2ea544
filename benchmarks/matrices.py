"""The real matrices of the benchmarks. docs/figures.md says where the files come from."""

import argparse
from pathlib import Path

import numpy as np
from PIL import Image

from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.reader import read_matrix

FILES = {
    "lena": "lena512.bmp",
    "camera": "camera.png",
    "pkis1": "pkis1.csv",
    "davis": "davis_pkd.csv",
    "hapmap": "hapmap_ceu_chr22.csv",
}


def command_line(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="the folder of real matrices")
    parser.add_argument(
        "--figures", type=Path, default=Path(__file__).parents[1] / "docs" / "images"
    )
    return parser.parse_args()


def load(folder, name):
    path = folder / FILES[name]
    if path.suffix == ".csv":
        return read_matrix(path, ReadOptions()).data
    return np.asarray(Image.open(path).convert("L"), dtype=float)


def bundled():
    """Matrices that ship with scikit-image and scikit-learn, each with a number of columns."""
    from skimage import color, data
    from sklearn import datasets

    cancer, digits = datasets.load_breast_cancer().data, datasets.load_digits().data
    return {
        "coins": (data.coins().astype(float), 20),
        "text": (data.text().astype(float), 15),
        "coffee": (color.rgb2gray(data.coffee()), 30),
        "brick": (data.brick().astype(float), 20),
        "faces": (data.lfw_subset().reshape(200, -1), 15),
        "digits": (digits, 8),
        "digits, transposed": (digits.T, 10),
        "breast cancer, standardised": ((cancer - cancer.mean(axis=0)) / cancer.std(axis=0), 4),
    }
