import pandas as pd
import pytest

from vignettes.support.runs import Run, run_all
from vignettes.support.tables import show, summarize

RUNS = [Run(scenario, method, seed) for scenario in ("S1", "S2") for method in ("a", "b") for seed in range(3)]


def score(run):
    return {"value": int(run.scenario[1]) * 100 + ord(run.method) + run.seed / 3, "undefined": float("nan")}


def test_an_interrupted_study_is_even_and_resumes_where_it_stopped(tmp_path):
    before, after = [], []

    def interrupted(run):
        if len(before) == 4:
            raise KeyboardInterrupt
        before.append(run)
        return score(run)

    def resumed(run):
        after.append(run)
        return score(run)

    with pytest.raises(KeyboardInterrupt):
        run_all(interrupted, RUNS, tmp_path)
    table = run_all(resumed, RUNS, tmp_path)
    assert before == [run for run in RUNS if run.seed == 0]
    assert sorted(before + after) == RUNS
    pd.testing.assert_frame_equal(table, pd.DataFrame([run._asdict() | score(run) for run in RUNS]))


def test_processes_give_the_same_table(tmp_path):
    def sent_by_value(run):
        return {"value": run.seed + ord(run.method)}

    in_parallel = run_all(sent_by_value, RUNS, tmp_path / "two", n_jobs=2)
    pd.testing.assert_frame_equal(in_parallel, run_all(sent_by_value, RUNS, tmp_path / "one"))


def test_a_table_gives_the_mean_its_error_and_the_matching_published_figure(tmp_path):
    scores = pd.DataFrame({"method": ["b", "b", "a", "a"], "PE": [1.0, 3.0, 5.0, 6.0]})
    published = pd.DataFrame({"PE": [9.0, 7.0]}, pd.Index(["c", "a"], name="method"))
    show(summarize(scores, ["method"], {"PE": 1}, published), tmp_path / "table.md")
    lines = (tmp_path / "table.md").read_text().splitlines()
    assert lines == ["| method | PE |", "| --- | --- |", "| b | 2.0±1.0 |", "| a | 5.5±0.5 / 7.0 |"]
