"""Simulated top-quark events, shipped with the package.

Proton-antiproton collisions at 1.96 TeV in the lepton + jets channel, from Pythia 8.317. They are
showered and smeared but not hadronised, with no b-tagging: realistic in shape, not a model of any
detector. Pythia is described by Bierlich et al. (2022), "A comprehensive guide to the physics and
usage of PYTHIA 8.3", arXiv:2203.11601.

The columns of X, in GeV, are ``m_top_reco, m_jj, H_T, lepton_pt, leading_jet_pt, missing_et``: the
reconstructed masses of the top quark and of a pair of jets, the sum of all transverse momenta, and
those of the lepton, of the hardest jet and of whatever escaped unseen.

Each loader returns a ``Bunch`` with ``data``, ``target``, ``feature_names`` and ``target_names``,
or ``(data, target)`` with ``return_X_y=True``. With ``as_frame=True`` these are pandas objects.
"""

from importlib import resources
from typing import Any

import numpy as np
from sklearn.utils import Bunch

__all__ = [
    "load_top_background",
    "load_top_fixed",
    "load_top_flat",
    "load_top_grid",
    "load_top_jes",
]


def load_top_flat(*, return_X_y: bool = False, as_frame: bool = False) -> Any:
    """Load 100,000 training events, at 500 masses spread evenly over 150 to 200 GeV.

    See Also
    --------
    load_top_fixed : Independent events to test on.
    load_top_background : Events without a top quark.

    Examples
    --------
    >>> from alphapde_sklearn.datasets import load_top_flat
    >>> load_top_flat().data.shape
    (100000, 6)
    """
    return _load("flat", ["mass"], return_X_y, as_frame)


def load_top_grid(*, return_X_y: bool = False, as_frame: bool = False) -> Any:
    """Load 5,000 training events at each of the masses 150, 160, ..., 200 GeV.

    See Also
    --------
    load_top_flat : Events at finely spaced masses.
    """
    return _load("grid", ["mass"], return_X_y, as_frame)


def load_top_fixed(*, return_X_y: bool = False, as_frame: bool = False) -> Any:
    """Load independent test pools of 10,000 events at 160, 172.5 and 185 GeV.

    See Also
    --------
    alphapde_sklearn.pseudo_experiments : Tests an analysis on such pools.
    """
    return _load("fixed", ["mass"], return_X_y, as_frame)


def load_top_jes(*, return_X_y: bool = False, as_frame: bool = False) -> Any:
    """Load the collisions of `load_top_flat` with a jet energy scale from 0.9 to 1.1 as well.

    The target has two columns: the mass, and that scale, ``jes``.

    See Also
    --------
    load_top_flat : The same collisions, with the mass alone.
    """
    return _load("jes", ["mass", "jes"], return_X_y, as_frame)


def load_top_background(*, return_X_y: bool = False, as_frame: bool = False) -> Any:
    """Load 5,000 W + jets events. They have no parameter, so the target is None.

    See Also
    --------
    alphapde_sklearn.EnsembleAnalysis.fit : Takes them as ``X_background``.
    """
    return _load("background", [], return_X_y, as_frame)


def _load(name: str, parameters: list[str], return_X_y: bool, as_frame: bool) -> Any:
    path = resources.files(__name__) / f"top_{name}.npz"
    with path.open("rb") as stream, np.load(stream) as file:
        data: Any = file["X"].astype(float)
        features = file["feature_names"].tolist()
        columns = {parameter: file[parameter].astype(float) for parameter in parameters}
    target: Any = None
    if as_frame:
        try:
            import pandas as pd
        except ImportError as error:
            raise ImportError("as_frame=True needs pandas: pip install pandas") from error
        data = pd.DataFrame(data, columns=features)
        target = pd.DataFrame(columns).squeeze("columns") if columns else None
    elif columns:
        target = np.column_stack(list(columns.values())).squeeze()
    if return_X_y:
        return data, target
    return Bunch(data=data, target=target, feature_names=features, target_names=parameters)
