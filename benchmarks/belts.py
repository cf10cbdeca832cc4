"""Coverage of 68% confidence belts on the top-quark test pools: python benchmarks/belts.py"""

import argparse
import time

import numpy as np
import pools

from alphapde_sklearn import AlphaPDERegressor, ConfidenceBelt

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    pools.add_options(parser)
    arguments = parser.parse_args()
    (X, mass), (X_test, truth) = pools.load(arguments)
    grid = np.linspace(150, 200, 21)
    for name, columns, summary in (("two", [0, 2], None), ("six, summary", slice(None), "mlp")):
        for ordering in ("density", "likelihood_ratio"):
            start = time.perf_counter()
            estimator = AlphaPDERegressor(summary=summary)
            belt = ConfidenceBelt(
                estimator, grid, ordering=ordering, n_jobs=2, random_state=arguments.seed
            )
            inside = belt.fit(X[:, columns], mass).predict(X_test[:, columns])
            coverage = np.round(
                [inside[truth == m][:, grid == m].mean() for m in np.unique(truth)], 3
            )
            print(
                f"{name:13} {ordering:17} {coverage}  {time.perf_counter() - start:.0f} s",
                flush=True,
            )
