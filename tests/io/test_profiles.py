"""Profiles, area loads, units' names and limits, and the layouts that spreadsheets give a table."""

import io
from pathlib import Path

import numpy as np
import openpyxl
import pandas
import pytest
from numpy.testing import assert_allclose

from gnn_lse import GridWarning, InputError, Solver, load_case
from gnn_lse.grid.grid import network_of
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.io.tables.scenarios import open_scenarios

pytestmark = pytest.mark.filterwarnings("error::gnn_lse.GridWarning")


def town():
    """With a second area of buses 31 and 61, and two units that are off at the hydro plant's bus."""
    ppc = load_case(Path(__file__).parents[2] / "examples/town.m").to_ppc()
    ppc["bus"][6:, 6], ppc["bus"][5:7, 10] = 2, 7
    ppc["gen"] = ppc["gen"][[0, 1, 1, 1]]
    ppc["gen"][2:, [1, 5, 7]], ppc["gen"][2, 3:5] = [0, 1, 0], 0
    return load_case(ppc | {"gen_name": ["Grid", "Hydro-A", "4_PV_1", "Bushy wind"]})


GRID = town()


@pytest.fixture(params=[1, 100], ids=["row by row", "at once"])
def read(tmp_path, request):
    def saved(name, content):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    def read(table=None, *profiles, grid=GRID, **options):
        files = [(quantity, saved(f"p{k}", content)) for k, (quantity, content) in enumerate(profiles)]
        grid, chunks = open_scenarios(grid, request.param, table and saved("t", table), files, **options)
        chunks = list(chunks)
        rows = [chunk.scenarios[row : row + 1] for chunk in chunks for row in range(len(chunk.labels))]
        found = Scenarios.stacked(rows)
        found.grid, found.labels = grid, [label for chunk in chunks for label in chunk.labels]
        return found

    return read


def workbook(*sheets, merged=(), formats=None):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for number, rows in enumerate(sheets, 1):
        sheet = book.create_sheet(f"S{number}")
        for row in rows:
            sheet.append(row)
    for cells in merged:
        sheet.merge_cells(cells)
    for cell, form in (formats or {}).items():
        sheet[cell].number_format = form
    book.save(file)
    return file.getvalue()


def test_limits_costs_and_ratings_by_number_and_name(read):
    found = read("pmin_2,pmax_Hydro-A (kW),cost_scale_grid,rating_1-6,rating_9 (kVA)\n5,40000,110%,90,12000")
    assert (found.pmin[0, 1], found.pmax[0].tolist()) == (5, [250, 40, 55, 55])
    assert found.cost_scale[0].tolist() == [1.1, 1, 1, 1]
    assert found.rating[0].tolist() == [110, 85, 85, 85, 85, 90, 40, 40, 12]
    assert found.grid is GRID


def test_a_pmax_column_puts_a_unit_into_service_and_changes_no_voltage(read):
    with pytest.warns(GridWarning, match="4_PV_1, Bushy wind off; a pmax column puts"):
        found = read("pmax_4_PV_1,pmax_Bushy wind,gen_outages\n20,30,4_PV_1 Hydro-A")
    assert network_of(found.grid).gen_on.all() and sorted(found.gen_outages[0]) == [1, 2]
    assert network_of(found.grid).gen_holds.tolist() == [True, True, False, True]
    assert_allclose(Solver(found.grid).solve().vm, Solver(GRID).solve().vm, atol=1e-8)


def test_an_areas_buses_keep_their_proportions(read):
    found = read("load_scale,pd_area_2 (kW)\n0.5,1e5")
    assert_allclose([found.pd[0], found.qd[0]], np.array([GRID.pd, GRID.qd]) * ([0.5] * 6 + [2, 2]))
    assert_allclose(read("pd_zone_7\n29").pd[0], GRID.pd * [1, 1, 1, 1, 1, 0.5, 0.5, 1])
    assert_allclose(read("pd_area_2,pd_31\n100,82").pd[0, 6:], [82, 18])
    assert_allclose(read("hour,area,pd\n1,2,25\n2,1,41").pd[:, [1, 7]], [[22, 4.5], [11, 9]])


def test_a_bus_called_like_an_area_is_still_that_bus(read):
    grid = load_case(GRID.to_ppc() | {"bus_name": ["", "Area 1", *[""] * 6]})
    assert read("pd_area_1\n3", grid=grid).pd[0].tolist() == [0, 3, *GRID.pd[2:]]


def test_a_bus_called_like_a_column_of_times_is_still_that_bus(read):
    grid = load_case(GRID.to_ppc() | {"bus_name": ["", "HR", "Ende", *[""] * 5]})
    assert read(None, ("pd", "hour,HR (MW),Ende\n1,3,4"), grid=grid).pd[0, 1:3].tolist() == [3, 4]


LOADS = "Year,Month,Day,Period,1,2\n2020,1,2,1,41,25\n2020,2,1,1,82,100\n"
HYDRO = pandas.DataFrame({"year": 2020, "month": [1, 2], "day": [2, 1], "period": 1, "Hydro-A": [10.0, 20]})


@pytest.mark.parametrize(
    "content",
    [
        HYDRO.to_csv(index=False),
        HYDRO[::-1].to_csv(index=False),
        HYDRO[["Hydro-A", "day", "month", "year", "period"]].to_csv(index=False, sep=";", decimal=","),
        HYDRO.astype(float).to_csv(index=False),
        HYDRO.to_parquet(),
        "Hydro-A\nYear,Month,Day,Hour,2\n,,,,kW\n2020,01,02,01,1e4\n2020,02,01,01,2e4",
        workbook([["Notes"]], [["Year", "Month", "Day", "Period", 2], *HYDRO.to_numpy().tolist()]),
    ],
    ids=["plain", "rows reversed", "columns reordered", "floats", "parquet", "title and units", "workbook"],
)
def test_profiles_are_joined_on_their_labels(read, content):
    found = read(None, ("area_pd", LOADS), ("pmax", content))
    assert found.labels == ["2020 1 2 1", "2020 2 1 1"] and found.pmax[:, 1].tolist() == [10, 20]
    assert found.pd[:, [1, 7]].tolist() == [[11, 4.5], [22, 18]]


def test_a_table_joins_profiles_and_a_repeated_hour_is_matched_in_turn(read):
    table = "time,outages\n2025-10-26 02:00,1\n2025-10-26 02:00,2\n2025-10-26 03:00,"
    found = read(table, ("pd", ",5\n2025-10-26T03:00:00,3\n2025-10-26T02:00:00,1\n2025-10-26T02:00:00,2"))
    assert (found.pd[:, 4].tolist(), found.opened()) == ([1, 2, 3], [[0], [1], []])


@pytest.mark.parametrize(
    ("table", "profile", "cause"),
    [
        ("hour\n1\n2", ("pd", "hour,5\n1,1\n3,1"), "p0: no row matches '2' of .*t.*next is '3'"),
        ("hour\n1", ("pd", "hour,5\n1,1\n2,1"), "t: no row matches '2' of .*p0"),
        ("hour\n0", ("pd", "5\n1"), "count from 1"),
        ("pd_5\n1", ("pd", "5\n1"), "t has already set this pd"),
        (None, ("wind", "5\n1"), "'wind' is no quantity"),
        (None, ("pmax", "hour,Hydro-B\n1,2"), "no generator and no bus has the name 'hydro_b'.*mean"),
        (None, ("pmax", "Hydr\n1\n2"), "no generator and no bus has the name 'hydr'"),
        (None, ("pmax", "hour,pg_2\n1,2"), "it holds pg, but"),
        (None, ("pmax", "hour,gen,value\n1,2,3"), "a long table goes in --scenarios"),
        (None, ("pmax", "hour,2 (p.u.)\n1,0.5"), "'pu' is no unit"),
        (None, ("pd", "hour\n1"), "needs a column for each bus"),
        (None, ("area_pd", "hour,3\n1,2"), "unknown area '3'; the case has 1, 2"),
        ("pd_area_2,pd_zone_7\n1,1", None, "bus 31 is also in 'pd_area_2'"),
        ("pd_area_2,pd_31\n10,20", None, "add up to 20 MW, so the total cannot be 10"),
        ("rating_1\n-1", None, "cannot be negative"),
        ("rating_10\n1", None, "unknown branch 10"),
        ("Wetter,pd_5\n1,1", None, "unknown column.*labels .scenario, date, time"),
        ("hour,pd\n1,5\n2,6", None, "add a bus column"),
        ("time,bus,pd\n2025-07-06 02:00,5,1\n2025-07-06 02:00,5,2", None, "already set"),
        ("time,bus,pd" + "\n2025-10-26 02:00,5,1" * 3, None, "already set"),
        (workbook([["pd_5"], [0.55]], formats={"A2": "0%"}), None, "shows 55 %"),
        (workbook([["pd_5 (MW)"], [5]], formats={"A2": '0 "kW"'}), None, "the column is in mw"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_refusals_name_the_cause(read, table, profile, cause):
    with pytest.raises(InputError, match=cause):
        read(table, *filter(None, [profile]))


@pytest.mark.parametrize(
    ("table", "use", "text"),
    [
        ("cost_scale_2\n2", "flow", "no effect from cost_scale_2: a power flow has no costs"),
        ("pmax_2\n20", "flow", "no effect on the flows from pmax_2"),
        ("rating_2\n20", "dispatch", "no effect from rating_2"),
        ("pmin_3\n2", None, "no effect from pmin_3: the generator is off"),
        ("pmax_2\n0\n0.8", None, "not as a share of PMAX"),
        ("hour\tpd_5 (kW)\n1\t38.000\n2\t980", None, "row 2, column 2: '38.000' is ambiguous"),
        ("date;pd_5\n1.2.2025;980\n2.2.2025;38,000", None, "row 3, column 2: '38,000' is ambiguous"),
        (workbook([["pd_5"], [0.5], ["38.000"]]), None, "'38.000' is ambiguous"),
        ("name,bus,pd\na,5,1\nb,6,2", None, "as a label, so each element has its own scenario"),
        ("time,bus,name,pd\n1,5,a,1\n1,6,b,1\n2,5,aa,1", None, "taken to name the row's element"),
        ("day,hour,pd_5\n1,1,2\nTotal,1,2", None, "row 3: 'Total' is solved"),
        (",bus,pd\n0,5,1\n1,6,2", None, "each is a scenario"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_what_may_mislead_is_warned_of(read, table, use, text):
    with pytest.warns(GridWarning, match=text):
        read(table, use=use)


def test_any_later_number_settles_the_mark_and_a_factor_needs_none(read):
    assert read("pd_5\n38.000\n2\n0.5").pd[:, 4].tolist() == [38, 2, 0.5]
    assert read("vg_2\n1.025").vg[0, 1] == 1.025


TWO_ROWS = [["hour", "Bus 5", None], [None, "pd", "qd"], [1, 20, 7]]
SAME = {
    "a name beside the bus": "time,bus,name,pd,qd\n1,5,steel works,20,7\n1,6,east,17,5",
    "a bus's name and number": "time,bus name,bus,pd,qd\n1,steel works,5,20,7",
    "units in formats": workbook(
        [["pd_5", "qd_5"], [2e4, 7e3]], formats={"A2": '#,##0 "kW"', "B2": '0.0,\\ "MVAr"'}
    ),
    "a legend first": workbook(
        [["Name", "Description"], ["pd_5", "load"], ["outages", "lines"]], [["pd_5", "qd_5"], [20, 7]]
    ),
    "merged header": workbook(TWO_ROWS, merged=["A1:A2", "B1:C1"]),
    "merged header as CSV": "hour,Bus 5,\n,pd (kW),qd\n1,20000,7",
    "dashes for units": "hour,pd_5,qd_5\n,-,[-]\n1,20,7",
    "quantities above": "hour,pd,,qd\n,5,6,5\n1,20,17,7",
    "pandas columns": pandas.DataFrame(
        {("pd", 5): 20, ("qd", 5): 7}, pandas.Index([1], name="hour")
    ).to_csv(),
}


@pytest.mark.parametrize("form", SAME)
def test_spreadsheet_layouts(read, form):
    found = read(SAME[form])
    assert found.labels == ["1"] and found.pd.tolist() == [[0, 22, 0, 5, 20, 17, 41, 9]]
    assert found.qd[0, 4] == 7


@pytest.mark.parametrize("names", ["Date,Hour Ending", "Datum,Uhrzeit", "Delivery Date,HE", "Von,Bis"])
def test_more_label_columns(read, names):
    assert read(f"{names},pd_5\n11/02/2025,02:00,21").labels == ["11/02/2025 02:00"]


@pytest.mark.parametrize("hour", ["2025-10-26 02:00", "26.10.2025 02:00", "11/02/2025 01:00"])
def test_the_repeated_autumn_hour_is_two_scenarios(read, hour):
    rows = [(hour, 5, 21), (hour, 5, 22), ("later", 5, 23), (hour, 6, 1), (hour, 6, 2)]
    found = read("time,bus,pd\n" + "\n".join(",".join(map(str, row)) for row in rows))
    assert found.labels == [hour, hour, "later"] and found.pd[:, 4:6].tolist() == [[21, 1], [22, 2], [23, 17]]


def test_a_long_table_sets_limits(read):
    assert read("hour,gen,pmax\n1,Hydro-A,20\n2,1,90").pmax[:, :2].tolist() == [[250, 20], [90, 55]]
    assert read("branch,rating\n1-6,20").rating[0, 5] == 20


def test_an_elements_number_may_have_an_exponent_if_no_digit_is_lost(read):
    assert read(None, ("pd", "hour,5E+00,3.10E+01\n1,2,3")).pd[0, [4, 6]].tolist() == [2, 3]
    with pytest.raises(InputError, match="no one bus"):
        read(None, ("pd", "hour,3E+01\n1,2"))


def test_a_sheet_is_chosen_by_name(read):
    book = workbook([["pd_5"], [1]], [["pd_5"], [2]])
    assert read(book, sheet="s2").pd[0, 4] == 2
    for content, cause in ((book, "it has 'S1', 'S2'"), ("pd_5\n1", "no table is an xlsx")):
        with pytest.raises(InputError, match=cause):
            read(content, sheet="S3")
