"""A generated set of format 1 opens whole. Its total cost was read with pandas when it was made."""

from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gnn_lse.datasets import OPFDataset, PowerFlowDataset

SET = Path(__file__).parents[1] / "data" / "generated-v1"
TOTAL_COST = 51316.124


def test_its_optima_are_found_again(command, tmp_path):
    assert command("opf", SET, "--scenarios", SET, "--out", tmp_path / "again") == 0
    assert pd.read_csv(tmp_path / "again/summary.csv").cost.sum() == pytest.approx(TOTAL_COST, rel=1e-6)


def test_the_classes_serve_it(tmp_path):
    optima = OPFDataset(SET, cache_dir=tmp_path)
    assert sum(graph.objective.item() for graph in optima) == pytest.approx(TOTAL_COST, rel=1e-6)
    prices = pd.read_parquet(SET / "raw/bus_data.parquet").query("scenario == 3").price
    assert_allclose(optima[3]["bus"].price.ravel(), prices, rtol=1e-6)
    sizes = [len(PowerFlowDataset(SET, split, cache_dir=tmp_path)) for split in ("train", "val", "test")]
    assert sizes == [9, 1, 2]
