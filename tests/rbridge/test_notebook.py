"""Python as the host: ``%%R`` cells, and a Python fit handed to R. R is embedded in a process of its own."""

import sys

import pytest

from ajlstat.rbridge import to_r

NOTEBOOK = r'''
import numpy as np
from IPython.core.interactiveshell import InteractiveShell
import ajlstat, ajlstat.rbridge

shell = InteractiveShell.instance()
shell.run_line_magic("load_ext", "rpy2.ipython")
ajlstat.rbridge.attach()

def cell(line, code):
    shell.run_cell_magic("R", line, code)

data = ajlstat.simulate("S1", p=3, s=2).data
results = ajlstat.ajl("y1 + np.exp(y2 / 9) ~ tv(x1 + scale(x2) + x3)", data, time="t", groups="id").fit()
shell.user_ns.update(fit=ajlstat.rbridge.to_r(results), visits=data)
cell("-i fit -i visits -o handed -o own -o selected", """
selected <- selected_terms(fit)
copy <- unserialize(serialize(fit, NULL))
copy$handle$token <- "of another process"
handed <- cbind(as.matrix(predict(fit, visits[1:5, ])), as.matrix(predict(copy, visits[1:5, ])))
own <- as.matrix(fitted(ajl(y1 + exp(y2 / 9) ~ tv(x1 + scale(x2) + x3), visits, time = "t", groups = "id")))
stopifnot(inherits(fit, "ajl"), !isNamespaceLoaded("reticulate"))
""")
found = shell.user_ns
assert list(found["selected"]) == results.selected_terms == ["x1", "scale(x2)"]
np.testing.assert_allclose(found["handed"], np.tile(results.fittedvalues[:5], 2), atol=1e-8)
np.testing.assert_allclose(found["own"], results.fittedvalues, atol=1e-8)
print("all cells ran")
'''


@pytest.mark.r
def test_cells_fit_models_and_take_python_fits(run, tmp_path):
    pytest.importorskip("IPython", reason="needs IPython for %%R cells")
    done = run(sys.executable, "-c", NOTEBOOK, IPYTHONDIR=tmp_path)
    assert "all cells ran" in done.stdout, done.stdout + done.stderr


def test_to_r_takes_only_results():
    with pytest.raises(TypeError, match="not a str"):
        to_r("fit")
