"""Files that name elements as their grid's format does: PSS/E's lists, and pandapower's time series."""

import pickle
import warnings
from pathlib import Path

import pandapower as pp
import pytest
from opf.nets import grid_of, ring

from gnn_lse import GridWarning, InputError, load_case
from gnn_lse.grid.scenarios import strip_padding
from gnn_lse.io.tables.scenarios import open_scenarios
from gnn_lse.powerflow.outage_list import read_outages

FORMATS = Path(__file__).parents[1] / "data/formats"
LINE = "OPEN BRANCH FROM BUS 4 TO BUS 5 CIRCUIT 1"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def con(*statements):
    return "".join(f"CONTINGENCY 'C {k}'\n{each}\nEND\n" for k, each in enumerate(statements)) + "END\n"


def read(grid, text, name="list.con", encoding="utf-8"):
    Path(name).write_bytes(text.encode(encoding))
    found = read_outages(Path(name), grid, None)
    return list(zip(found.labels, strip_padding(found.branches), strip_padding(found.gens), strict=True))


def edited(name, *pairs):
    text = (FORMATS / name).read_text()
    for old, new in pairs:
        assert old in text
        text = text.replace(old, new)
    Path(name).write_text(text)
    return load_case(name)


def test_a_list_gives_the_results_of_the_same_table(command):
    Path("a.con").write_text(con(LINE, "TRIP LINE FROM BUS 7 TO BUS 6\nREMOVE UNIT 1 FROM BUS 3"))
    Path("a.csv").write_text("scenario,outages,gen_outages\nC 0,4-5,\nC 1,6-7,3")
    for form in ("con", "csv"):
        assert command("contingency", "ieee9", "--list", f"a.{form}", "--out", form) == 0
    assert Path("con/summary.csv").read_text() == Path("csv/summary.csv").read_text()


def test_a_raw_case_is_named_by_its_own_ids():
    grid = edited(
        "features.raw",
        ("1, 2,'1'", "1, 2,'B'"),
        ("1, 2,'2'", "2, 1,'1'"),
        ("4,'1', 40", "4,'G7', 40"),
        ("4, 3, 0,'1'", "4, 3, 0,'T2'"),
        ("2, 5, 6,'1'", "2, 5, 6,'W'"),
    )
    expected = {
        "OPEN BRANCH FROM BUS 1 TO BUS 2": ([1], []),
        "disconnect line from bus 2 to bus 1 ckt 'b ' / a comment": ([0], []),
        "OPEN BRANCH FROM BUS 3 TO BUS 4 CKT T2": ([4], []),
        "OPEN BRANCH FROM BUS 6 TO BUS 2 TO BUS 5 CKT W": ([5, 6, 7], []),
        "REMOVE MACHINE G7 FROM BUS 4": ([], [1]),
        "DISCONNECT BUS 4": ([4], [1]),
    }
    for copy in (grid, pickle.loads(pickle.dumps(grid))):
        assert [each[1:] for each in read(copy, con(*expected))] == list(expected.values())


@pytest.mark.filterwarnings("ignore:.*joined by closed switches")
@pytest.mark.parametrize("reactance", ["0.01", "0.0"])
def test_a_switch_and_the_buses_that_it_joins_keep_their_names(reactance):
    grid = edited("raw_switch_reactance.raw", ("'@1',0.01", f"'@1',{reactance}"), ("30,40,'7'", "30,50,'7'"))
    text = con("OPEN LINE FROM BUS 50 TO BUS 40 CKT @1", "OPEN LINE FROM BUS 30 TO BUS 50 CKT 7")
    assert [rows for _, rows, _ in read(grid, text)] == [[4], [2]]


def test_other_cases_count_their_parallel_elements():
    text = con("OPEN BRANCH FROM BUS 21 TO BUS 15 CKT 2", "REMOVE UNIT 3 FROM BUS 2")
    assert read(load_case("ieee24"), text) == [("C 0", [25], []), ("C 1", [], [6])]


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        ("SET BUS 5 LOAD TO 10 MW", "it is not understood"),
        ("CLOSE BRANCH FROM BUS 4 TO BUS 5", "it is not understood"),
        ("OPEN BRANCH FROM BUS 4 TO BUS 5 CKT 2", "the case has no circuit 2 there, only 1"),
        ("OPEN BRANCH FROM BUS 4 TO BUS 55", "the case has no bus 55"),
        ("REMOVE UNIT 1 FROM BUS 5", "the case has no unit 1 there"),
    ],
)
def test_a_statement_that_is_not_applied_is_named_and_its_contingency_left_out(statement, cause):
    grid = load_case("ieee9")
    told = f"line 8, '{statement}', in 'C 1': {cause}"
    with pytest.warns(GridWarning, match=f"1 of its 2 contingencies are left out.\n  {told}"):
        assert read(grid, "COM by hand\n" + con(LINE, f"{LINE}\n/ and then\n{statement}")) == [
            ("C 0", [1], [])
        ]
    with pytest.raises(InputError, match=f"PSS/E contingency list has no outage.*\n.*{statement}"):
        read(grid, con(statement))


@pytest.mark.parametrize(
    ("before", "after", "told"),
    [
        ("SINGLE BRANCH IN SUBSYSTEM 'A'\n", "", "SINGLE BRANCH IN SUBSYSTEM 'A'"),
        ("BUSNAMES\n", "", "line 1, 'BUSNAMES'"),
        ("CONTINGENCY X\nEND\n", "", "'X' lists no outage"),
        ("", con(LINE), "line 5, .* follows the file's last END"),
    ],
)
def test_what_stands_outside_a_contingency_is_named(before, after, told):
    with pytest.warns(GridWarning, match=told):
        assert len(read(load_case("ieee9"), before + con(LINE) + after)) == 1


def test_a_list_is_known_by_its_contents_as_people_save_it():
    grid = load_case("ieee9")
    text = con(LINE).replace("\n", "\r\n").replace(" TO", "\xa0TO").replace("C 0", "Süd")
    for name, encoding in (("a.CON", "cp1252"), ("a.txt", "utf-16"), ("a.con", "utf-8-sig")):
        assert read(grid, text, name, encoding) == [("Süd", [1], [])]
    assert read(grid, "Contingency list\ncontingency,outages\nA,2", "table.con") == [("A", [1], [])]
    with pytest.raises(InputError, match="PSS/E contingency list: line 1: CONTINGENCY 'A' has no END"):
        read(grid, f"CONTINGENCY A\n{LINE}")


def test_a_correction_of_bus_to_bus_impedances_is_warned_of():
    table = ("BEGIN IMPEDANCE CORRECTION DATA\n", "BEGIN IMPEDANCE CORRECTION DATA\n1, 0.9, 0.8, 1.1, 1.2\n")
    winding = "1.025, 0.0, 0.0, 100.0, 0.0, 0.0, 0, 0, 1.1, 0.9, 1.1, 0.9, 33, "
    zcod = ("WINDINGS', 1, 1, 1.0", "WINDINGS', 1, 1, 1.0, 0, 1.0, 0, 1.0, 0, 1.0, 'YN', 1")
    with pytest.warns(GridWarning, match="ZCOD is not applied"):
        edited("features.raw", table, (f"{winding}0", f"{winding}1"), zcod)


@pytest.fixture(scope="module")
def net():
    """Loads 0 to 2 are at buses 1 to 3, and sgens 1 and 2 are generators 3 and 4."""
    net = ring()
    for index in (1, 2):
        pp.create_sgen(net, 3, 1, index=index)
    return grid_of(net)


def warnings_of(grid, quantity, header):
    Path("p.csv").write_text(f"time,{header}\n08:00{',7' * len(header.split(','))}")
    files = {"profiles": [(quantity, Path("p.csv"))]} if quantity else {"table": Path("p.csv")}
    with warnings.catch_warnings(record=True, action="always") as caught:
        list(open_scenarios(grid, 16, **files)[1])
    return " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("quantity", "header", "told"),
    [
        ("pd", "0,1,2", "net.load, but they are read as bus numbers. Name each column by its bus, as 1 for"),
        ("qd", "1,0", "net.load"),
        (None, "pd_0,pd_1,pd_2", "net.load"),
        ("pg", "1,2", "Here sgen 1 is generator 3."),
    ],
)
def test_columns_that_look_like_an_index_are_warned_of(net, quantity, header, told):
    assert told in warnings_of(net, quantity, header)


@pytest.mark.parametrize(
    ("quantity", "header"), [("pd", "1,2,3"), ("pd", "0,1,2,3"), ("pd", "1,2"), ("pg", "3,4"), (None, "pd_0")]
)
def test_bus_and_generator_numbers_are_not(net, quantity, header):
    assert not warnings_of(net, quantity, header)


def test_an_index_that_is_no_number_here_is_explained(net):
    with pytest.raises(InputError, match=r"net\.line\? Here line 0 is branch 1"):
        warnings_of(net, "rating", "0,1,2,3")
