"""Clusters of several subjects, against statsmodels."""

from dataclasses import replace

import numpy as np
import statsmodels.api as sm

import ajlstat
from tests.support import model_of


def test_the_sandwich_takes_clusters_whole_however_the_rows_are_cut(monkeypatch):
    simulated = ajlstat.simulate("H1", n=120, p=1, K=1, T=12)
    model = model_of(simulated, "y1 ~ tv(1, shape='constant') + x1")
    cluster_starts = np.array([0, 7, 20, 21, 45, 60, 61, 80, 99, 120])
    study = replace(model._prepared.study, cluster_starts=cluster_starts, source=np.arange(9))
    model._prepared = replace(model._prepared, study=study)
    monkeypatch.setattr("ajlstat.design.passes._CHUNK_CELLS", 1)
    data, clusters = simulated.data.iloc[model._prepared.rows], np.repeat(np.arange(9), 12 * np.diff(cluster_starts))
    expected = sm.OLS(data["y1"], sm.add_constant(data["x1"])).fit(cov_type="cluster", cov_kwds={"groups": clusters})
    np.testing.assert_allclose(model.fit(cov_struct="independence", cov_type="CR1S").bse["y1"], expected.bse)
