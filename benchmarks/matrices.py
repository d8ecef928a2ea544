"""The real matrices of the benchmarks. docs/figures.md says where the files come from."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from PIL import Image

from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.reader import read_matrix

AS_GIVEN = {"center": False, "scale": False, "log": False, "whole_columns": True}

FILES = {
    "lena": "lena512.bmp",
    "camera": "camera.png",
    "pkis1": "pkis1.csv",
    "davis": "davis_pkd.csv",
    "hapmap": "hapmap_ceu_chr22.csv",
}


# In the folder fields/, each with its number of columns to choose.
FIELDS = {
    "llm_ifeval": 20,
    "llm_gsm8k": 10,
    "clip_tasks": 4,
    "oboe_error": 10,
    "sat20_logtime": 5,
    "gdsc_ic50": 10,
    "pkis2": 16,
    "nci60_genes": 8,
    "suzuki_yield": 6,
    "buchwald_yield": 2,
    "jester": 10,
    "ozone_midwest": 8,
    "metro_hangzhou": 8,
}
# These span decades, and are used as logarithms.
SKEWED = {
    "kola_moss": 3,
    "ccle_ic50": 2,
    "klebsiella_mic": 2,
    "flu_hi_titres": 4,
    "qbf_runtime": 2,
    "bci_trees": 10,
    "scrna_counts": 15,
}
OTHERS = {"arylation_yield": 2, "gasoline_nir": 8, "icesheet_sim": 8, "llm_arc": 20}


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


def sixteen(folder):
    """Name: matrix and number of columns. Rows of GDSC with many holes go; others are filled."""
    cases = {
        n: (load(folder, n), count) for n, count in [("pkis1", 16), ("davis", 8), ("hapmap", 10)]
    }
    for name, count in FIELDS.items():
        matrix = pd.read_csv(folder / "fields" / f"{name}.csv.gz", index_col=0).to_numpy(float)
        usable = np.isnan(matrix).mean(axis=1) < (0.05 if name == "gdsc_ic50" else 1)
        cases[name] = matrix[usable], count
    return {n: (np.where(np.isnan(m), np.nanmean(m, axis=0), m), k) for n, (m, k) in cases.items()}


def field(folder, name):
    """With its few holes at their column's median."""
    matrix = pd.read_csv(folder / "fields" / f"{name}.csv.gz", index_col=0).to_numpy(float)
    return np.where(np.isnan(matrix), np.nanmedian(matrix, axis=0), matrix)


def logarithm(matrix):
    """If there are zeros, the least other value is added first."""
    return np.log(matrix + (matrix[matrix > 0].min() if matrix.min() == 0 else 0))


def eleven(folder):
    """More matrices, as for `sixteen`."""
    cases = {name: (logarithm(field(folder, name)), count) for name, count in SKEWED.items()}
    return cases | {name: (field(folder, name), count) for name, count in OTHERS.items()}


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
