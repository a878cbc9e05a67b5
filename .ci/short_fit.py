"""A short analysis with the installed package, which CI runs on the newest and on the lowest dependencies."""

from importlib.util import find_spec

import numpy as np
import pandas as pd
import threadpoolctl

import ajlstat

study = ajlstat.simulate("H7", p=12, s=4, K=2)
data = study.data.assign(
    day=pd.Timestamp("2020-01-01") + pd.to_timedelta((300 * study.data["t"]).round(), "D"),
    site=np.array(["Leeds", "Oslo", "Rome"])[study.data["id"] % 3],
)
model = ajlstat.ajl("y1 + y2 ~ site + bs(x12, df=4) + tv(. - t)", data, time="day", groups="id")
results = model.fit()
print(results, "from", ajlstat.__file__)
assert "site-packages" in ajlstat.__file__
assert set(study.true_terms) <= set(results.selected_terms)
assert "Changepoints" in str(results.summary()) and results.plot().axes
results.save("fit.ajl")
np.testing.assert_allclose(ajlstat.load("fit.ajl").predict(data), results.predict(data))
assert model.fit_regularized(0.1, 0.01, adaptive=False).converged
assert any(pool["user_api"] == "blas" for pool in threadpoolctl.threadpool_info())
if find_spec("dask"):
    import dask.dataframe as dd

    partitioned = dd.from_pandas(data, npartitions=2)
    on_dask = ajlstat.ajl(model.formula, partitioned, time="day", groups="id").fit()
    np.testing.assert_allclose(on_dask.predict(partitioned).compute(), results.predict(data), atol=1e-5)
