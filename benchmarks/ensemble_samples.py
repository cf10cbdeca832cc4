"""Ensembles trained at six masses, and on mass and jet energy scale together.

python benchmarks/ensemble_samples.py [--pools FILE]
"""

import argparse

import numpy as np
import pools

from alphapde_sklearn import EnsembleAnalysis, datasets, pseudo_experiments

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--experiments", type=int, default=300)
    parser.add_argument("--events", type=int, default=1000)
    parser.add_argument("--pools", help="a top_fixed.npz from generate_top.py")
    arguments = parser.parse_args()
    X_test, mass = pools.read(arguments.pools, datasets.load_top_fixed)
    with_scale = np.column_stack([mass, np.ones(len(mass))])
    for load, truth in ((datasets.load_top_grid, mass), (datasets.load_top_jes, with_scale)):
        analysis = EnsembleAnalysis(n_jobs=2, random_state=0).fit(*load(return_X_y=True))
        options = {"n_events": arguments.events, "n_experiments": arguments.experiments}
        study = pseudo_experiments(analysis, X_test, truth, n_jobs=2, random_state=0, **options)
        print(f"{load.__name__}: {study}", flush=True)
