"""metrics.json and details.json, including those that release 0.1 wrote."""

import json
from pathlib import Path

import pytest

from gnn_lse import InputError
from gnn_lse.evaluation.stored import read_details, read_metrics, write_results
from gnn_lse.report.runs.terminal import results_text

RELEASED = Path(__file__).parents[1] / "data" / "results-v1"


def test_the_released_files_open():
    metrics = read_metrics(RELEASED / "metrics.json")
    assert [metrics[key] for key in ("format", "case", "model", "seed")] == [1, "ieee33", "gnn_pinn", 42]
    assert metrics["suites"]["test"]["dc"]["va_mae_deg"] == pytest.approx(1.27, abs=0.005)
    text = results_text(metrics)
    assert "dc 0.0504 1.27 0.0659 0.0792 0%" in " ".join(text.split())
    assert "Budget: smoke, 200 samples" in text and "budget=paper" in text and "radial" in text
    assert len(read_details(RELEASED / "details.json")["examples"]["test"]["worst"]["vm"]["model"]) == 33


@pytest.mark.parametrize(
    "damage, cause",
    [
        (lambda text: text[: len(text) // 2], "truncated"),
        (lambda text: "", "truncated"),
        (lambda text: "[]", "no valid format version"),
        (lambda text: text.replace('"format": 1', '"format": 2'), "version 2 is newer"),
        (lambda text: text.replace('"seed": 42', '"seed": "x"'), "'seed' is missing or damaged"),
        (lambda text: text.replace('"buses": 33', '"buses": null'), "description of the run is damaged"),
        (lambda text: text.replace('"failed": 0', '"failed": "0"'), "not a table of numbers"),
        (lambda text: text.replace('"failed": 0', '"failed": NaN'), "not a table of numbers"),
    ],
)
def test_bad_files_are_refused_with_the_cause(tmp_path, damage, cause):
    (tmp_path / "metrics.json").write_text(damage((RELEASED / "metrics.json").read_text()))
    with pytest.raises(InputError, match=cause):
        read_metrics(tmp_path / "metrics.json")


def test_what_is_not_finite_is_stored_as_null(tmp_path):
    write_results(tmp_path, {"row": {"a": float("nan"), "b": [float("inf"), 1.5]}}, {})
    assert json.loads((tmp_path / "metrics.json").read_text())["row"] == {"a": None, "b": [None, 1.5]}


def test_no_metrics_appear_unless_the_details_were_written(tmp_path):
    (tmp_path / "details.json").mkdir()
    with pytest.raises(OSError):
        write_results(tmp_path, {}, {})
    assert [path.name for path in tmp_path.iterdir()] == ["details.json"]
