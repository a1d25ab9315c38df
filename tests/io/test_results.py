import csv
import errno
import os

import numpy as np
import pyarrow.parquet as pq
import pytest

from gnn_lse import InputError
from gnn_lse.io.results import result_folder

NAMES = ["summary.csv", "bus.csv", "gen.csv"]


def write(folder, value, tables=("summary", "bus")):
    with result_folder(folder, "csv", NAMES) as writer:
        for table in tables:
            writer.append(table, {"x": np.empty(0, int)})
            writer.append(table, {"x": [value]})


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def test_a_result_replaces_the_whole_earlier_one_and_nothing_else(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    write(tmp_path, 1, ("summary", "bus", "gen"))
    write(tmp_path, 2)
    assert contents(tmp_path) == {"notes.txt": "mine", "summary.csv": "x\n2\n", "bus.csv": "x\n2\n"}


@pytest.mark.parametrize("failing", range(4))
@pytest.mark.parametrize("fault", [KeyboardInterrupt(), PermissionError(errno.EACCES, "in use")])
def test_a_fault_while_publishing_restores_the_earlier_result(tmp_path, monkeypatch, failing, fault):
    write(tmp_path, 1)
    replace, calls = os.replace, iter(range(99))

    def faulty(source, target):
        if next(calls) == failing:
            raise fault
        replace(source, target)

    monkeypatch.setattr(os, "replace", faulty)
    with pytest.raises(InputError if isinstance(fault, OSError) else KeyboardInterrupt):
        write(tmp_path, 2)
    assert contents(tmp_path) == {"summary.csv": "x\n1\n", "bus.csv": "x\n1\n"}


def test_a_full_disk_is_named_and_leaves_nothing(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("pyarrow.OSFile", full)
    with pytest.raises(InputError, match=r"deep: results cannot be written.*No space left"):
        write(tmp_path / "new" / "deep", 1)
    assert contents(tmp_path) == {}


def test_formulas_stay_text_in_csv_and_as_typed_in_parquet(tmp_path):
    labels = ["=1+1", "+A1", "-2+3", "@x", "-5", 'a,"b"\nü']
    for form in ("csv", "parquet"):
        with result_folder(tmp_path, form, [f"t.{form}"]) as writer:
            writer.append("t", {"label": writer.labels(labels)})
    with (tmp_path / "t.csv").open(encoding="utf-8", newline="") as file:
        assert [row["label"] for row in csv.DictReader(file)] == [
            "'=1+1",
            "'+A1",
            "'-2+3",
            "'@x",
            *labels[4:],
        ]
    assert pq.read_table(tmp_path / "t.parquet")["label"].to_pylist() == labels


def test_a_wide_table_is_written_before_it_fills_the_memory(tmp_path):
    import numpy as np
    import pyarrow.parquet as pq

    with result_folder(tmp_path, "parquet", ["wide.parquet"]) as writer:
        for _ in range(3):
            writer.append("wide", dict.fromkeys(map(str, range(500)), np.zeros(6000, np.int8)))
    assert pq.ParquetFile(tmp_path / "wide.parquet").num_row_groups == 3
