"""Coverage of the search's 90% intervals on random problems with data as users have them.

python benchmarks/awkward_coverage.py [--problems 100] [--first 0]
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import numpy as np

from alphapde_sklearn import AlphaPDEWarning

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.random_problems import coverage_of_search, random_problem


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=100)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", AlphaPDEWarning)
    found = []
    for seed in range(arguments.first, arguments.first + arguments.problems):
        problem, start = random_problem(seed), time.process_time()
        try:
            found.append(coverage_of_search(problem))
            result = f"{found[-1]:.3f}"
        except ValueError as error:
            result = f"refused: {error}"
        seconds = time.process_time() - start
        print(f"{seed:3} {problem.description:75} {seconds:5.1f} s  {result}", flush=True)
    print(
        f"{len(found)} accepted: mean {np.mean(found):.3f}, least {np.min(found):.3f}, "
        f"{np.sum(np.less(found, 0.82))} under 0.82"
    )


if __name__ == "__main__":
    main()
