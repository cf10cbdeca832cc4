"""Top-quark test pools: the shipped ones, or those of generate_top.py."""

import argparse

import numpy as np
from tasks import Array

from alphapde_sklearn import datasets


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--training", help="a top_flat.npz from generate_top.py")
    parser.add_argument("--pools", help="a top_fixed.npz from generate_top.py")
    parser.add_argument("--seed", type=int, default=0)


def load(arguments: argparse.Namespace) -> list[tuple[Array, Array]]:
    """Return the training events and the test events, each with their masses."""
    samples = []
    for path, shipped in (
        (arguments.training, datasets.load_top_flat),
        (arguments.pools, datasets.load_top_fixed),
    ):
        if path is None:
            samples.append(shipped(return_X_y=True))
        else:
            with np.load(path) as file:
                samples.append((file["X"].astype(float), file["mass"].astype(float)))
    return samples
