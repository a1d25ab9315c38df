import io
import random
from datetime import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from gnn_lse import GridWarning, InputError, load_case
from gnn_lse.io import size_limits
from gnn_lse.io.tables.scenarios import read_scenarios

GRID = load_case(Path(__file__).parents[1] / "data" / "cases" / "plain.m")
NAMES = ["scenario", "load_scale", "pd_3", "qd_4", "pg_2", "vg_3", "outages"]
ROWS = [
    ["Süd", 0.5, 1234.5, -2, 40, 1.025, None],
    ["007", 1.125, 7, 0.25, 41, 1, "2 8"],
    ["c", 1, 0, 0, 0, 1, 3],
]
CLEAN = "".join(",".join("" if cell is None else str(cell) for cell in row) + "\n" for row in [NAMES, *ROWS])
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture(params=[1, 100], ids=["row by row", "at once"])
def read(tmp_path, request):
    def read(content, chunk_rows=request.param):
        (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        chunks = list(read_scenarios(tmp_path / "t.csv", GRID, chunk_rows))
        rows = [chunk.scenarios[row : row + 1] for chunk in chunks for row in range(len(chunk.labels))]
        table = {key: np.vstack([getattr(row, key) for row in rows]) for key in ("pd", "qd", "pg", "vg")}
        table["outages"] = [sorted(set(row.outages[0].tolist()) - {-1}) for row in rows]
        return table | {"labels": [label for chunk in chunks for label in chunk.labels]}

    return read


def workbook(*sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def parquet(columns):
    file = io.BytesIO()
    pq.write_table(pa.table(columns), file)
    return file.getvalue()


COLUMNS = dict(zip(NAMES, zip(*ROWS, strict=True), strict=True))
FORMS = {
    "clean": CLEAN,
    **{encoding: CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32")},
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac": CLEAN.replace("\n", "\r").rstrip(),
    "decimal commas": EUROPEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": EUROPEAN.replace(";", "\t"),
    "sep line": f"sep=;\n{EUROPEAN}",
    "thousands": EUROPEAN.replace("1234,5", "1.234,5").replace("-", "\u2212"),
    "quoted thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "spaced thousands": EUROPEAN.replace("1234", "1\u202f234"),
    "case and spaces": CLEAN.replace("load_scale", "Load Scale").replace("pd_", "PD_").replace(",", " , "),
    "spaced quotes": CLEAN.replace("007", ' "007"'),
    "empty rows and columns": "\n" + CLEAN.replace("\n", ",,\n,,,,,,,,\n\n"),
    "short rows": CLEAN.replace(",\n", "\n"),
    "title": f'Scenario\n"Winter; 2026", draft\n\n{CLEAN}',
    "xlsx": workbook([["notes"]], [["Title"], [], [None, *NAMES], *([None, *row] for row in ROWS)]),
    "parquet": parquet(COLUMNS | {"outages": ["", "2 8", "3"]}),
    "parquet lists": parquet(COLUMNS | {"outages": [None, [2, 8], [3]], "pg_2": ["40", "41", "0"]}),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.filterwarnings("error")
def test_every_form_gives_the_same_scenarios(read, form):
    table = read(FORMS[form])
    assert table["labels"] == ["Süd", "007", "c"]
    assert table["pd"][:2].tolist() == [[0, 6, 1234.5, 17.5, 4.5, 13.5], [0, 13.5, 7, 39.375, 10.125, 30.375]]
    assert table["qd"][0].tolist() == [0, 2, 8.5, -2, 1, 6.5]
    assert table["pg"].tolist() == [[0, 40, 30], [0, 41, 30], [0, 0, 30]]
    assert table["vg"][0].tolist() == [1.03, 1.02, 1.025]
    assert table["outages"] == [[], [1, 7], [2]]


def test_a_code_page_is_read_with_a_warning(read):
    with pytest.warns(GridWarning, match="Windows-1252"):
        assert read(CLEAN.encode("cp1252"))["labels"][0] == "Süd"


def test_labels(read):
    assert read("load_scale\n1,5\n\n2\n")["labels"] == ["1", "2"]
    assert read('scenario,pd_3\n5" pipe,1\n"a,\n""b""",2\nNA,3\n')["labels"] == ['5" pipe', 'a,\n"b"', "NA"]
    cells = [["scenario"], [datetime(2026, 1, 2, 0, 15)], [3], [0.1]]
    assert read(workbook(cells))["labels"] == ["2026-01-02 00:15:00", "3", "0.1"]


def test_a_table_of_outages_alone_keeps_its_intact_scenario(read):
    assert read('outages\n""\n3.0\n\n')["outages"] == [[], [2]]


def test_likely_slips_are_warned_of(read):
    with pytest.warns(GridWarning, match="no effect from pg_1: .*slack"):
        read("pg_1,pg_2\n1,2\n")
    with pytest.warns(GridWarning, match="row 3: 'Total' is solved as a scenario"):
        read("scenario,pd_3\na,1\nTotal,1\n")
    with pytest.warns(GridWarning, match="only sheet 'Sheet1' is solved, not 'Sheet2'"):
        read(workbook([["pd_3"], [1]], [["pd_3"], [2]]))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no scenarios"),
        ("pd_3\n\n", "no scenarios"),
        (
            "Title\nscenario,loadscale\na,1",
            r"row 2, column 2 \(loadscale\): unknown column.*mean 'load_scale'",
        ),
        ("weather,pd3\n1,1", "row 1, column 1 .weather.: unknown column"),
        ("pd3\n1", "Did you mean 'pd_3'"),
        ("pd_7\n1", "unknown bus 7; the nearest in the grid is 6"),
        ("pg_5\n1", "unknown generator 5; they count from 1 to 3"),
        ("pd_3,PD_03\n1,2", "column 2 .*repeats column 1"),
        ("pd_3,qd_3\n1,2\n\n3,\n", r"row 4, column 2 \(qd_3\): the cell is empty"),
        ("pd_3,qd_3\n1,2\n3\n", "row 3, column 2 .*empty"),
        ("scenario,pd_3\na,1\n,2", "row 3, column 1 .*empty"),
        ("pd_3,qd_3\n1,2\n1,5,2,5", "row 3, column 3: '2' is in a column with no name"),
        (",pd_3\n0.5,2", "Call it scenario"),
        ("pd_3\n1\nnan", "row 3.*'nan' is not a finite number"),
        ("pd_3\n1\n1e999", "row 3.*not a finite number"),
        ("pd_3\n12 MW", "'12 MW' is not a finite number"),
        ("pd_3;qd_3\n1.234;5", "'1.234' is ambiguous"),
        ("pd_3;qd_3\n2,5;1\n1.234;5", "row 3.*'1.234' is ambiguous"),
        ("pd_3\tqd_3\n1,234\t5", "'1,234' is ambiguous"),
        ("vg_2\n0", "must be positive"),
        ("outages\n1\n0", "row 3.*'0' is not a branch; they count from 1 to 8"),
        ("outages\n1-4", "'1-4' is not a branch: none joins buses 1 and 4"),
        ('scenario\n"a\nb', "row 2: a quote is never closed"),
        (b"\x89PNG\0\1\2\3" * 9, "binary data"),
        (b"\xd0\xcf\x11\xe0", r"\.xls"),
        (FORMS["xlsx"][:900], "not a readable xlsx"),
        (FORMS["parquet"][:900], "not a readable Parquet"),
        (workbook([["pd_3", "qd_3"], [1, "=A2*2"]]), "row 2, column 2 .*formula in B2 has no saved value"),
        (parquet({"pd_3": [1.0, None]}), "row 2, column 1 .*empty"),
    ],
    ids=lambda value: str(value)[:20],
)
@pytest.mark.filterwarnings("ignore::gnn_lse.GridWarning")
def test_faults_are_named_with_row_and_column(read, content, cause):
    with pytest.raises(InputError, match=rf"t\.csv.*{cause}"):
        read(content)


@pytest.mark.parametrize(
    ("limit", "form"),
    [("TABLE_LINE_CHARACTERS", "clean"), ("WORKBOOK_BYTES", "xlsx"), ("WORKBOOK_ROWS", "xlsx")],
)
def test_size_limits(read, monkeypatch, limit, form):
    monkeypatch.setattr(size_limits, limit, 4)
    with pytest.raises(InputError, match="limit"):
        read(FORMS[form])


@pytest.mark.filterwarnings("ignore")
def test_any_bytes_give_scenarios_or_an_input_error(read):
    rng, accepted = random.Random(0), 0
    edits = [
        *b', ; " . - e 0 9 1e999 nan _ \xff \0 \xef\xbb\xbf pd_ \xc2\xb2'.split(),
        b"",
        b" ",
        b"\n",
        b"\r",
        b"\t",
    ]
    for _ in range(1000):
        content = FORMS[rng.choice(list(FORMS))]
        content = content if isinstance(content, bytes) else content.encode()
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(content))
            content = content[:at] + rng.choice(edits) + content[at + rng.randrange(3) :]
        try:
            table = read(content)
        except InputError:
            continue
        accepted += 1
        assert all(np.isfinite(table[key]).all() for key in ("pd", "qd", "pg", "vg"))
    assert 50 < accepted < 950
