"""Write an analysis of a peak on background, in format 2: python -m tests.make_stored_peak

Run it with the code of version 0.2, under the oldest supported libraries.
"""

from pathlib import Path

import joblib
import numpy as np
from scipy import stats

from alphapde_sklearn import EnsembleAnalysis

PATH = Path(__file__).with_name("stored") / "format2_peak.joblib"


def background(size, seed):
    return 100 + np.random.default_rng(seed).exponential(30, (size, 1))


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    mass = rng.uniform(115, 135, 3000)
    analysis = EnsembleAnalysis(background_fraction=stats.uniform(0, 1), random_state=0)
    analysis.fit(rng.normal(mass, 2)[:, None], mass, X_background=background(6000, 1))
    with PATH.open("xb") as file:
        joblib.dump(analysis, file, compress=3)
