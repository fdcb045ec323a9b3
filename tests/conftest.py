import os

# The matrices here are small, and BLAS threads only get in the way of parallel test workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest

from panelhx import datasets


@pytest.fixture
def wages():
    return datasets.load("wages").reset_index()


@pytest.fixture
def unbalanced(wages):
    """One to seven rows for each person, with gaps."""
    return wages.query("(id * 3 + year) % 7 != 0 and year - 1976 <= id % 9")


@pytest.fixture
def crime():
    return datasets.load("crime")


@pytest.fixture
def grunfeld():
    return datasets.load("grunfeld")


@pytest.fixture
def empluk():
    return datasets.load("empluk")
