"""The OR-Library portfolio data, which the project does not ship."""

import os
from pathlib import Path

import numpy as np
import pytest

FOLDER = os.environ.get("CVXCUBIC_ORLIB")


def path_of(name):
    if not (FOLDER and Path(FOLDER, name).exists()):
        pytest.skip(f"CVXCUBIC_ORLIB names no folder with the OR-Library file {name}")
    return Path(FOLDER, name).resolve()


def market(number):
    numbers = np.array(path_of(f"port{number}.txt").read_text().split(), dtype=float)
    n = int(numbers[0])
    mean, deviation = numbers[1 : 1 + 2 * n].reshape(n, 2).T
    i, j, values = numbers[1 + 2 * n :].reshape(-1, 3).T
    correlation = np.zeros((n, n))
    correlation[i.astype(int) - 1, j.astype(int) - 1] = values
    correlation = correlation + correlation.T - np.eye(n)
    return mean, correlation * np.outer(deviation, deviation)


def frontier(number):
    """The published returns, rising, and their variances."""
    return np.loadtxt(path_of(f"portef{number}.txt"))[::-1].T


def frontier_error(number, returns, variances):
    return np.abs(variances / np.interp(returns, *frontier(number)) - 1).max()
