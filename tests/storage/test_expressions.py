"""Every expression that a file may hold predicts in a process that has never computed it."""

import sys

import numpy as np
import pandas as pd
import pytest

import ajlstat
from ajlstat.formula import safety
from ajlstat.formula.transforms import NAMESPACE

# Those that take no floats, or give no column of numbers that varies. A file may name them, but no fit can hold one.
UNUSABLE = {"divmod", "frexp", "modf", "isnat", "isnan", "isinf", "isfinite", "bitwise_count", "gcd", "lcm", "ldexp"}
UNUSABLE |= {"left_shift", "right_shift", "bitwise_left_shift", "bitwise_right_shift"}
ON_BOOLEANS = ("bitwise", "invert", "logical")
WRITTEN = [
    *(f"{name}(x, df=4)" for name in ("bs", "cc", "cr", "cs")),
    *(f"{name}(x)" for name in ("center", "scale", "standardize", "I", "abs", "log", "log2", "log10", "log1p")),
    *(f"{name}(x)" for name in ("exp", "exp2", "sqrt", "np.round", "np.around", "np.sinc", "np.array")),
    *(f"C(g, {name})" for name in ("Treatment('b')", "Poly", "Sum", "Helmert", "Diff", "levels=['c', 'b', 'a']")),
    *(f"C(g, contr.{name})" for name in ("treatment", "SAS", "sum", "helmert", "diff", "poly")),
    *(
        f"{column}.{call}"
        for column in ("x", "scale(3 * x)")
        for call in ("clip(0.4, 0.6)", "round(1)", "astype(float)")
    ),
    *("C(g, contr.custom([[1, 0], [0, 1], [1, 1]]))", "poly(x, 2)", "round(x, 1)", "(x - 0.5).abs()", "g.isin(['a'])"),
    *("x.between(0.3, 0.6)", "(3 * x).astype(int)", "(x > 0.5).astype(bool)", "(x > 0.5).astype(str)"),
    *(
        "np.where(x > 0.5, np.pi, np.e)",
        "np.clip(x, 0.5, np.inf)",
        "np.where(x > 2, np.nan, x)",
        "np.digitize(x, [0.5])",
    ),
    *(
        "np.isin(g, ['a', 'b'])",
        "(-x // 0.3 + x % 0.3 - x**2 / 2)",
        "((x > 0.3) & ~(x > 0.6) | (g == 'a'))",
        "(x - x.mean())",
    ),
]
PREDICT = """
import pathlib, sys
import pandas as pd
import ajlstat
folder = pathlib.Path(sys.argv[1])
for path in sorted(folder.glob("*.ajl")):
    ajlstat.load(path).predict(pd.read_csv(folder / "new.csv")).to_csv(path.with_suffix(".csv"), index=False)
"""


def elementwise():
    for name, function in vars(np).items():
        if isinstance(function, np.ufunc) and function.signature is None and name not in UNUSABLE:
            first = "x > 0.5" if name.startswith(ON_BOOLEANS) else "x + 1" if name.endswith("cosh") else "x"
            first = "x.round(1) - 0.5" if name.startswith(("sign", "equal", "not_eq", "heavi", "copysign")) else first
            first = (
                "3 * x" if name in ("ceil", "floor", "rint", "trunc") else "1e16 * x" if name == "spacing" else first
            )
            second = "w > 0.5" if name.startswith(ON_BOOLEANS) else "w.round(1) - 0.5" if "equal" in name else "w"
            yield f"np.{name}({', '.join([first, second][: function.nin])})"


def test_the_list_names_all_that_a_file_may_use():
    text = " ".join([*WRITTEN, "(end - start).dt.days"])  # which needs dates, and has a test of its own
    assert all(name in text for name in {*NAMESPACE, *safety._NUMPY, *safety._CONTRASTS, *safety._COLUMN_METHODS})


@pytest.mark.filterwarnings("ignore::ajlstat.DataWarning")
def test_each_predicts_in_a_new_process(run, tmp_path):
    rng, expressions = np.random.default_rng(0), [*WRITTEN, *elementwise()]
    n = 900
    table = pd.DataFrame(rng.uniform(0.1, 0.9, (n, 3)), columns=["x", "w", "y"])
    table = table.assign(g=rng.choice(list("abc"), n), t=np.arange(n) % 3, id=np.arange(n) // 3)
    # Each expression is crossed with noise of its own, so that all can stand in a few models.
    table = table.join(pd.DataFrame(rng.standard_normal((n, len(expressions)))).add_prefix("z"))
    table[:20].to_csv(tmp_path / "new.csv", index=False)
    terms, expected = (
        [f"I({text}):z{j}" if text[0] == "(" else f"{text}:z{j}" for j, text in enumerate(expressions)],
        [],
    )
    for number in range(4):
        formula = f"y ~ tv(1, shape='constant') + {' + '.join(terms[number::4])}"
        results = ajlstat.ajl(formula, table, time="t", groups="id").fit(cov_struct="independence", cov_type="model")
        assert results.terms["selected"].all()
        results.save(tmp_path / f"{number}.ajl")
        expected.append(results.fittedvalues["y"][:20])
    done = run(sys.executable, "-c", PREDICT, tmp_path)
    assert done.returncode == 0, done.stderr
    for number, fitted in enumerate(expected):
        np.testing.assert_allclose(pd.read_csv(tmp_path / f"{number}.csv")["y"], fitted, rtol=1e-8)
