"""Top-quark test pools: the shipped ones, or those of generate_top.py."""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
from tasks import Array

from alphapde_sklearn import datasets


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--training", help="a top_flat.npz from generate_top.py")
    parser.add_argument("--pools", help="a top_fixed.npz from generate_top.py")
    parser.add_argument("--seed", type=int, default=0)


def load(arguments: argparse.Namespace) -> list[tuple[Array, Array]]:
    """Return the training events and the test events, each with their masses."""
    return [
        read(arguments.training, datasets.load_top_flat),
        read(arguments.pools, datasets.load_top_fixed),
    ]


def read(path: str | None, shipped: Callable[..., Any]) -> tuple[Array, Array]:
    """Return the events and masses of a file, or of the shipped sample if there is none."""
    if path is None:
        return shipped(return_X_y=True)
    with np.load(path) as file:
        return file["X"].astype(float), file["mass"].astype(float)
