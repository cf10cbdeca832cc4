"""Results show as tables in a notebook, with what they print, and with names as text."""

from xml.etree import ElementTree

import numpy as np
import pytest

from alphapde_sklearn import EnsembleAnalysis, Variation, pseudo_experiments

from ...oracles import toy

NAME, SOURCE = "<b>m</b> & $x$", "</td><i>scale"


@pytest.fixture(scope="module")
def results():
    X, y = toy(600)
    analysis = EnsembleAnalysis(random_state=0)
    analysis.fit(X, {NAME: y}, systematics={SOURCE: Variation(X=1.02 * X)})
    pool = np.random.default_rng(1).normal([5, 0], 1, (200, 2))
    study = pseudo_experiments(
        analysis, pool, np.full(200, 5), n_events=10, n_experiments=3, random_state=0
    )
    limit = EnsembleAnalysis(yields={"signal": 5, "b": 20}).fit(None).likelihood(22).upper_limit()
    return {"measurement": analysis.measure(pool[:30]), "study": study, "limit": limit}


@pytest.mark.parametrize(
    ("kind", "cells"),
    [("measurement", {NAME, SOURCE}), ("study", {NAME, "bias"}), ("limit", {"median"})],
)
def test_a_notebook_shows_what_is_printed(results, kind, cells):
    page = ElementTree.fromstring(results[kind]._repr_html_())
    assert cells <= {cell.text for cell in page.iterfind("table//th")}
    assert not {"b", "i"} & {element.tag for element in page.iter()}
    shown, printed = " ".join(page.itertext()), repr(results[kind])
    assert shown.replace("=", "").split() == printed.replace("=", "").split()
