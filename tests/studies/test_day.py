"""A day of profiles: what `opf` says of it, its page, and handing it on to the power flows."""

import re
import shlex
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose

from gnn_lse import OPF, GridWarning, Solver, contingency, load_case
from gnn_lse.io.tables.times.lengths import RowLengths
from gnn_lse.report.studies import diagram
from gnn_lse.studies import period
from gnn_lse.studies.envelope import Envelope

ROOT = Path(__file__).parents[2]
DAY = "valley.m --profile area_pd=valley_load.csv --profile pmax=valley_solar.csv"
GRID = load_case(ROOT / "examples/valley.m")


@pytest.fixture
def run(command, tmp_path, monkeypatch, capsys):
    """Gives what is printed, with the warnings."""
    shutil.copytree(ROOT / "examples", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)

    def run(line, status=0, table=None):
        if table:
            Path("t.csv").write_text(table)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", GridWarning)
            assert command(*shlex.split(line), *["--scenarios", "t.csv"] * bool(table)) == status
        return "".join(capsys.readouterr()) + "".join(f"warning: {each.message}\n" for each in caught)

    return run


def number(printed, before):
    return float(re.search(rf"{before} +([-0-9,.]+)", printed)[1].replace(",", ""))


def test_the_manuals_day_prints_what_it_shows(run):
    shutil.copytree(ROOT / "examples", "examples")
    text = (ROOT / "docs/day.md").read_text(encoding="utf-8").replace("\\\n", "")
    printed = "".join(run(line) for line in re.findall(r"(?m)^    gnn-lse (.* examples/.*)", text))
    shown = re.findall(
        r"(?m)^    ((?:Cost|Load|Curtailed|Prices|Binding|Assumed|Outages|Secure|After an| +branch) .*)", text
    )
    assert len(shown) > 8 and [line for line in shown if line not in printed] == []
    assert "no effect" not in printed and Path("n1/report.html").is_file()
    page = Path("day/report.html").read_text(encoding="utf-8")
    assert (page.count("<img"), page.count("<svg"), page.count("<script")) == (3, 1, 0)
    assert page.index("Curtailed: 104.0 MWh") < page.index("<table")
    assert "Severity adds up" in (page := Path("n1/report.html").read_text(encoding="utf-8"))
    assert not re.search(r"\b(chord|newton)\b", re.sub(r"data:[^\"]*", "", page))


def test_the_printed_figures_are_those_of_the_tables(run, monkeypatch):
    monkeypatch.setattr("gnn_lse.studies.study._MOST_ROWS_PER_CHUNK", 5)
    monkeypatch.setattr(period, "_MOST_POINTS", 4)
    printed = run(f"opf {DAY} --out out --report")
    summary, gen, branch = (pandas.read_csv(f"out/{name}.csv") for name in ("summary", "gen", "branch"))
    unused = pandas.read_csv("valley_solar.csv").Solar.sum() - gen.pg_mw[gen.gen_name == "Solar"].sum()
    assert number(printed, "Cost") == pytest.approx(summary.cost.sum(), abs=0.01)
    assert number(printed, "Curtailed") == pytest.approx(unused, abs=0.06)
    assert number(printed, "Load") == round(pandas.read_csv("valley_load.csv")[["1", "2"]].sum().sum())
    weak = branch[branch.branch == 6]
    assert number(printed, "Village in") == (weak.congestion_price > 0.01).sum()
    assert number(printed, "would save") == pytest.approx(weak.congestion_price.sum(), abs=0.01)


@pytest.mark.parametrize(
    ("first", "second", "hours", "said"),
    [("1", "2", 2, "one hour\n"), ("26.10.2025 08:00", "26.10.2025 08:15", 0.5, "15 minutes")],
)
def test_a_rows_duration_is_said_and_used(run, first, second, hours, said):
    printed = run("opf valley.m", table=f"time,load_scale\n{first},1\n{second},1")
    assert f"each row lasts {said}" in printed and "no unit commitment" in printed
    assert number(printed, "Cost") == pytest.approx(hours * OPF(GRID).solve().cost[0], abs=0.01)


def test_every_total_weighs_each_row_by_its_own_length(run, monkeypatch):
    """Two hours and four quarters, newest first and two to a chunk, after a gap."""
    monkeypatch.setattr("gnn_lse.studies.study._MOST_ROWS_PER_CHUNK", 2)
    clocks = ["12:45 PM", "12:30 PM", "12:15 PM", "12:00 PM", "11:00 AM", "10:00 AM", "9:00 AM", "4:00 AM"]
    hours = np.array([0.25] * 4 + [1] * 4)
    scale, sun = np.linspace(0.8, 1.9, 8), np.linspace(125, 20, 8)
    rows = [f"6/18/2025 {clock},{a},{b}" for clock, a, b in zip(clocks, scale, sun, strict=True)]
    table = "\n".join(["time,load_scale,pmax_Solar", *rows])
    printed = run("opf valley.m --out out --report --shed-price 500", table=table)
    summary, gen, branch = (pandas.read_csv(f"out/{name}.csv") for name in ("summary", "gen", "branch"))
    solar = gen.pg_mw[gen.gen_name == "Solar"].to_numpy()
    worth = branch.congestion_price[branch.branch == 6].to_numpy()
    assert number(printed, "Cost") == pytest.approx(hours @ summary.cost, abs=0.01)
    assert number(printed, "Load") == pytest.approx(hours @ scale * GRID.pd.sum(), abs=0.5)
    assert number(printed, "MWh, and") == pytest.approx(hours @ summary.losses_mw, abs=0.06)
    assert number(printed, "Shed") == pytest.approx(hours @ summary.shed_mw, abs=0.06)
    assert number(printed, "Curtailed") == pytest.approx(hours @ (sun - solar), abs=0.06)
    weak = re.search(r"branch 6 .*", printed)[0]
    assert number(weak, "would save") == pytest.approx(hours @ worth, abs=0.01)
    assert "over 5 hours" in printed and "the step changes" in printed
    assert "15 minutes to one hour; the gap after 6/18/2025 4:00 AM is not counted" in printed
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert f"<td>{hours @ (worth > 0.01):g}</td><td>{hours @ worth:,.2f}</td>" in page
    assert f"<td>{hours @ solar:.1f}</td>" in page


def test_the_course_of_a_study_is_kept_in_order_of_time(monkeypatch):
    monkeypatch.setattr(period, "_MOST_POINTS", 2)
    course = period.DispatchTimeSeries()
    for label, place, hours, load in (
        ("d", 3, 0.25, 8),
        ("c", 2, 0.75, 4),
        ("b", 1, 1, np.nan),
        ("a", 0, 1, 2),
    ):
        lengths = RowLengths(np.array([hours]), np.array([place]), np.array([False]), "steps")
        course.add([label], lengths, np.full((1, 5), load), np.zeros((1, 3)))
    assert course.means(1)["load"].tolist() == [2, 5] and course.edges(1).tolist() == [0, 2, 3]
    assert (course.label(0), course.label(1), course.solved_hours) == ("a", "c", 2)


@pytest.mark.parametrize("name", ["solve", "contingency", "opf"])
def test_reports_show_dates_and_tables_keep_the_labels(run, monkeypatch, name):
    monkeypatch.setattr("gnn_lse.studies.study._MOST_ROWS_PER_CHUNK", 2)
    table = "Year,Month,Day,Period,load_scale\n2020,4,10,1,1\n2020,4,10,2,0.9\n2020,4,10,3,30"
    printed = run(f"{name} valley.m --out out --report", 1, table)
    for text in (printed, Path("out/report.html").read_text(encoding="utf-8")):
        assert "2020-04-10 period 3" in text and "2020 4 10" not in text
    assert set(pandas.read_csv("out/summary.csv").scenario) == {f"2020 4 10 {k}" for k in (1, 2, 3)}


def test_failures_are_explained_and_shedding_is_counted(run):
    table = "scenario,load_scale,pmax_Peaker\n<b>night,0.1,70\nnoon,1,70\npeak,1.3,10"
    printed = run("opf valley.m --out out --report", 1, table)
    for text in ("16.0 MW of load is below the units' 20 MW of PMIN in <b>night", "above the units' 175 MW"):
        assert text in printed
    assert "--no-pmin" in printed and "--shed-price" in printed and "not needed from 1 costly unit" in printed
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "Why scenarios fail" in page and "&lt;b&gt;night" in page and "<b>" not in page
    printed = run("opf valley.m --out out --no-pmin --shed-price 1000 --report", 0, table)
    assert number(printed, "Shed") == pytest.approx(
        pandas.read_csv("out/summary.csv").shed_mw.sum(), abs=0.06
    )
    assert "below the units' 20 MW of PMIN" in run("dispatch valley.m", 1, "load_scale\n0.1")


@pytest.mark.parametrize(
    ("scale", "status", "text"),
    [(1, 0, "has a least-cost"), (9, 1, "No dispatch was found for the scenario")],
)
def test_the_page_of_one_scenario(run, scale, status, text):
    run("opf valley.m --out out --report", status, f"load_scale\n{scale}")
    assert text in Path("out/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("options", ["", "--slack pg", "--slack pmax"])
def test_the_optima_are_solved_again_within_their_own_limits(run, options):
    table = "load_scale,pmax_Solar,rating_6,cost_scale_Gas\n0.1,0,40,1\n1,100,55,2\n1,130,0,1"
    run("opf valley.m --no-pmin --out out", table=table)
    printed = run(f"solve valley.m --scenarios out/scenarios.csv --out again {options}")
    assert "Violations       none" in printed and printed.count("warning") == 1 and "into service" in printed
    best, again = (pandas.read_csv(f"{folder}/branch.csv") for folder in ("out", "again"))
    columns = ["pf_mw", "qf_mvar", "loading_percent"]
    assert_allclose(again[columns], best[columns], atol=1e-4)


def test_python_hands_on_no_unit_that_the_case_has_off():
    columns = OPF(GRID).solve(pmax=[130, 60, 35, 50]).to_pandas("scenarios").columns
    assert [name for name in columns if name.startswith("pmax")] == ["pmax_2"]


def test_a_power_flow_checks_a_rows_own_limits(run):
    table = "pg_2,pmax_2,rating_1\n20,70,120\n20,10,30"
    run("solve valley.m --out out --report", table=table)
    summary = pandas.read_csv("out/summary.csv")
    assert summary.p_violations.tolist() == summary.overloads.tolist() == [0, 1]
    loading = pandas.read_csv("out/branch.csv").query("branch == 1").loading_percent.tolist()
    assert loading[1] == pytest.approx(4 * loading[0])
    assert "<td>20 MW</td><td>10 MW</td>" in Path("out/report.html").read_text(encoding="utf-8")
    run("solve valley.m --out out --slack pmax", table="pg_1,pg_2,pmax_2\n0,0,70\n0,0,0")
    peaker = pandas.read_csv("out/gen.csv").query("gen == 2").pg_mw.tolist()
    assert peaker[0] > 30 and peaker[1] == 0


def test_an_emergency_rating_outranks_a_rows_own(tmp_path):
    ppc = GRID.to_ppc()
    ppc["branch"][:7, 6] = 500
    (tmp_path / "t.csv").write_text("rating_1,rating_2\n1,1")
    ppc["branch"][1, 6] = 0
    with pytest.warns(GridWarning, match="no rating B"):
        found = contingency(load_case(ppc), rating="B", scenarios=tmp_path / "t.csv").violations.to_pandas()
    overloads = found[found.kind == "overload"].groupby(found.change == "base").element.agg(set)
    assert overloads.tolist() == [{2}, {1, 2}]


@pytest.mark.parametrize("rows", [3, 20_000])
def test_scenarios_screened_together_are_judged_as_alone(tmp_path, monkeypatch, rows):
    cells = ["1.2,,", "0.6,3,", "1,,3", "9,,"]

    def screened(first, last):
        lines = [f"s{k},{cells[k]}" for k in range(first, last)]
        (tmp_path / "t.csv").write_text("\n".join(["scenario,load_scale,outages,gen_outages", *lines]))
        return contingency(GRID, ("branch", "gen"), depth=2, scenarios=tmp_path / "t.csv")

    alone = [screened(k, k + 1) for k in range(4)]
    monkeypatch.setattr("gnn_lse.studies.study._MOST_ROWS_PER_CHUNK", rows)
    together = screened(0, 4)
    for name, keys in (("summary", []), ("violations", ["kind", "element"])):
        tables = [
            pandas.concat(getattr(each, name).to_pandas() for each in some) for some in (alone, [together])
        ]
        assert tables[0].scenario.tolist() == tables[1].scenario.tolist()
        tables = [
            t.sort_values(["scenario", "outages", "gen_outages", *keys], ignore_index=True) for t in tables
        ]
        compared = keys + (
            ["value", "base_value", "change"] if keys else ["severity", "buses_cut_off", "converged"]
        )
        pandas.testing.assert_frame_equal(*(table[compared] for table in tables), atol=1e-5)


def test_no_violating_buss_label_is_hidden():
    from gnn_lse.powerflow.results.result import solution_of

    ppc = load_case("ieee300").to_ppc()
    ppc["bus"][:, 11:13] = 1.02, 0.99
    grid = load_case(ppc)
    (envelope := Envelope(grid)).add(solution_of(Solver(grid).solve()), str)
    drawn = diagram.of_violations(grid, envelope)
    marked = [label for label in drawn.labels if label.marked]
    assert len(marked) == sum(bus.marked for bus in drawn.buses) > 100
    at = np.array([label[:2] for label in drawn.labels])
    half = np.array([(0.32 * len(label.text), 0.5) for label in drawn.labels]) * drawn.font
    assert (np.abs(at[:, None] - at) < half[:, None] + half).all(axis=2).sum() == len(at)
    assert ((at > half) & (at + half < (drawn.width, drawn.height))).all()
