"""Data for the whole suite.

Each data fixture is a pair of DataFrames ``(y, x)``, read once: copy before changing one. All but
the spiders come from a folder beside the checkout, and their tests skip without it.
"""

import json
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "repeatable",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("repeatable")


def split(frame, n_predictors):
    return frame.iloc[:, n_predictors:].copy(), frame.iloc[:, :n_predictors].copy()


def split_classes(frame, name):
    return frame[[name]].astype("category"), frame.drop(columns=name)


def read_digits(path):
    names = ["digit", *(f"px{i}" for i in range(1, 257))]
    return split_classes(pd.read_csv(path, sep=r"\s+", names=names).copy(), "digit")


@pytest.fixture(scope="session")
def shared():
    path = Path(__file__).resolve().parents[2] / "shared"
    if not (path / "data").is_dir():
        pytest.skip("needs the public data sets in ../shared")
    return path


@pytest.fixture(scope="session")
def reference(shared):
    """Optima computed by other software, by name."""
    return json.loads((shared / "reference.json").read_text(encoding="utf-8"))


@pytest.fixture(scope="session")
def spiders():
    """28 sites: counts of 12 species, 6 habitat variables."""
    from rrvglm.datasets import load_spiders

    return split(load_spiders(), 6)


@pytest.fixture(scope="session")
def yeast(shared):
    """1,500 genes: 14 binary labels, 103 predictors."""
    return split(pd.read_csv(shared / "data/yeast-train.csv.gz"), 103)


@pytest.fixture(scope="session")
def water(shared):
    """1,060 samples: 14 taxa, 16 measurements."""
    return split(pd.read_csv(shared / "data/water.csv"), 16)


@pytest.fixture(scope="session")
def vowel(shared):
    """528 utterances: the categorical column ``vowel``, 10 predictors."""
    return split_classes(pd.read_csv(shared / "data/vowel-train.csv"), "vowel")


@pytest.fixture(scope="session")
def cal500(shared):
    """502 songs: 174 binary labels, 68 audio features."""
    path = shared / "data/cal500.arff"
    lines = path.read_text(encoding="utf-8").splitlines()
    names = [
        line.split(maxsplit=1)[1].rsplit(maxsplit=1)[0].strip("'")
        for line in lines
        if line.startswith("@attribute")
    ]
    return split(pd.read_csv(path, names=names, skiprows=lines.index("@data") + 1), 68)


@pytest.fixture(scope="session")
def zipcode(shared):
    """7,291 images: the categorical column ``digit``, pixels ``px1`` to ``px256``."""
    return read_digits(shared / "data/zip.train.gz")


@pytest.fixture(scope="session")
def zipcode_test(shared):
    """2,007 further images, laid out as ``zipcode``."""
    return read_digits(shared / "data/zip.test.gz")


@pytest.fixture(scope="session")
def bibtex(shared):
    """4,880 entries: 159 binary tags, 1,836 word indicators."""
    return split(pd.read_csv(shared / "data/bibtex-train.csv.gz"), 1836)
