"""Secure dispatch, against IPOPT with whole outage networks, `contingency` and finite differences."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from opf import nets
from opf.secure_peer import secure_optimum, solvable_outages, with_emergency_ratings
from opf.truth import quietly, random_case

from gnn_lse import OPF, InputError, Security, contingency, load_case
from gnn_lse.opf.secure import outage_flows

pytestmark = pytest.mark.filterwarnings("ignore::gnn_lse.GridWarning")

EXAMPLES = Path(__file__).parents[2] / "examples"
VALLEY = EXAMPLES / "valley.m"
DAY = [VALLEY, "--profile", f"area_pd={EXAMPLES}/valley_load.csv"]
DAY += ["--profile", f"pmax={EXAMPLES}/valley_solar.csv"]
BAND = (0.9, 1.1)


def total(best):
    summary = best.to_pandas()
    return (summary.cost + summary.penalty_cost).to_numpy()


def rated(name, factor):
    return with_emergency_ratings(load_case(name), factor)


@pytest.mark.parametrize(
    ("name", "level", "factor", "secure", "gap"),
    [("ieee39", 0.8, 1.1, True, 2e-4), ("ieee9", 1.0, 0.4, False, 5e-3)],
)
def test_the_cost_is_that_of_whole_outage_networks(name, level, factor, secure, gap):
    grid = rated(name, factor)
    loads = level * grid.pd, level * grid.qd
    outages = solvable_outages(grid, *loads)
    rules = Security(outages=[[row] for row in outages], rating="B", voltage_band=BAND, slack="pmax")
    best, peer = OPF(grid).solve(*loads, secure=rules), secure_optimum(grid, *loads, outages)
    assert best.secure.tolist() == [secure] and (peer.penalties == 0) == secure
    assert best.security_cost[0] > 1e-3 * best.cost[0]
    assert_allclose(total(best), peer.cost + peer.penalties, rtol=gap)
    assert_allclose(best.security_cost, best.cost - OPF(grid).solve(*loads).cost, rtol=1e-9)


@pytest.mark.parametrize("slack", ["single", "pg", "pmax"])
@pytest.mark.parametrize("elements", ["branch", "gen"])
def test_a_price_is_the_cost_of_one_more_mw(slack, elements):
    grid = rated("ieee39", {"branch": 1.1, "gen": 0.85}[elements])
    rows = np.flatnonzero(grid.to_ppc()["branch"][:, 8] == 0)  # a transformer's outage cuts a unit off
    listed = {"outages": rows[:, None]} if elements == "branch" else {"elements": "gen"}
    rules = Security(**listed, rating="B", voltage_band=BAND, slack=slack, penalty=30.0)
    buses = [2, 7, 14, 19, 27]
    steps = np.vstack([np.zeros(39), 2 * np.eye(39)[buses], -2 * np.eye(39)[buses]])
    best = OPF(grid).solve(0.8 * grid.pd + steps, 0.8 * grid.qd, secure=rules)
    up, down = total(best)[1:].reshape(2, -1)
    plain = OPF(grid).solve(0.8 * grid.pd, 0.8 * grid.qd).price[0, buses]
    assert np.abs(best.price[0, buses] / plain - 1).max() > 0.1
    assert_allclose(best.price[0, buses], (up - down) / 4, rtol=0.02, atol=0.1)


def test_a_limits_price_is_what_one_more_mva_saves():
    def solved(more):
        case = rated("ieee39", 1.1).to_ppc()
        case["branch"][:, 6] += more
        grid = load_case(case)
        rules = Security(
            outages=np.flatnonzero(case["branch"][:, 8] == 0)[:, None], rating="B", voltage_band=BAND
        )
        return OPF(grid).solve(0.8 * grid.pd, 0.8 * grid.qd, secure=rules)

    limits = solved(0).outage_limits.to_pandas().query("kind == 'overload'")
    prices = limits.groupby("element").price.sum()
    step = 2.0 * (np.arange(46) == prices.idxmax() - 1)
    assert_allclose(total(solved(-step)) - total(solved(step)), 4 * prices.max(), rtol=0.03)


def broken_by_contingency(grid, best, rules, **loads):
    """Whether `contingency` finds a violation or an unsolved outage, for each scenario."""
    options = {key: getattr(rules, key) for key in ("elements", "rating", "voltage_band", "slack")}
    study = contingency(grid, pg=best.pg, vg=best.vg, **loads, **options)
    summary, violations = study.summary.to_pandas(), study.violations.to_pandas()
    violations = violations[violations.kind.isin(["overload", "low_voltage", "high_voltage"])]
    broken = {*summary.scenario[~summary.converged], *violations.scenario}
    return np.array([label in broken for label in summary.scenario.unique()])


def test_contingency_agrees_with_secure_on_random_grids():
    verdicts = []
    for seed in range(45):
        grid = quietly(random_case(seed))
        levels = np.array([[0.5], [0.8], [1.0]])
        loads = {"pd": levels * grid.pd, "qd": levels * grid.qd}
        elements = ("branch", "gen")[: 1 + (seed % 2 and len(grid.pg) > 1)]
        rules = Security(
            elements, slack=("single", "pg", "pmax")[seed % 3], voltage_band=BAND if seed % 5 else None
        )
        best, plain = (OPF(grid).solve(**loads, secure=secure) for secure in (rules, None))
        assert_array_equal(best.optimal, plain.optimal)
        assert not best.secure[~best.optimal].any()
        if best.optimal.all():
            assert_array_equal(broken_by_contingency(grid, best, rules, **loads), ~best.secure, str(seed))
            assert best.violation.max() <= 1e-6 and best.flow.mismatch.max() <= 1e-8
            verdicts += zip(best.secure, best.security_cost > 1e-2, strict=True)
    assert all(verdicts.count(kind) >= 5 for kind in [(True, False), (True, True), (False, True)])


def test_answers_depend_on_neither_the_threads_nor_the_batch(monkeypatch):
    grid = rated("ieee30", 0.95)
    factors = np.random.default_rng(0).uniform(0.6, 1.0, (20, 1))
    rules = Security(("branch", "gen"), rating="B", slack="pmax")

    def solved(rows, threads):
        best = OPF(grid, threads=threads).solve(
            grid.pd * factors[rows], grid.qd * factors[rows], secure=rules
        )
        return np.column_stack([best.pg, best.price, best.secure, best.iterations])

    whole = solved(slice(None), 1)
    assert_array_equal(solved(slice(None), 3), whole)
    assert_array_equal(solved([7], 1), whole[[7]])
    monkeypatch.setattr(outage_flows, "_BUSES_AT_ONCE", 2**11)
    assert_array_equal(solved([9, 2, 17], 1), whole[[9, 2, 17]])


def checked_by_the_commands(command, folder, case, dispatch=(), both=()):
    """The summary of `opf --secure`, once `contingency` has agreed with its verdicts."""
    status = command("opf", *case, "--secure", "--out", folder / "day", *dispatch, *both)
    summary = pd.read_csv(folder / "day/summary.csv")
    assert status == (0 if summary.secure.all() else 1)
    table = folder / "day/scenarios.csv"
    command("contingency", case[0], "--scenarios", table, "--summary-only", "--out", folder / "n1", *both)
    violations, flows = (pd.read_csv(folder / f"n1/{name}.csv") for name in ("violations", "summary"))
    violations = violations.query("outage > 0 and kind in ['overload', 'low_voltage', 'high_voltage']")
    broken = {*violations.scenario, *flows.scenario[~flows.converged]}
    assert broken == set(summary.scenario[summary.optimal & ~summary.secure])
    return summary


def test_the_day_lists_what_binds_and_what_stays_broken(command, tmp_path, capsys):
    summary = checked_by_the_commands(command, tmp_path, DAY, ["--report"])
    printed = capsys.readouterr().out
    assert [label[-5:] for label in summary.scenario[~summary.secure]] == ["18:00", "19:00", "20:00"]
    assert "21 of 24 scenarios" in printed and "Stays broken" in printed and "Splits the grid" in printed
    assert_allclose(summary.plain_outage_loading_max_percent.max(), 172.8, atol=0.05)

    limits = pd.read_csv(tmp_path / "day/outage_limits.csv")
    overloads = limits.query("kind == 'overload'")
    broken = overloads.query("value > 100.01")
    assert set(broken.scenario) == set(summary.scenario[~summary.secure]) and (broken.price == 1000).all()
    assert overloads.value.min() > 99.9
    assert set(limits.scenario) == set(summary.scenario[summary.security_cost > 0])
    assert set(pd.read_csv(tmp_path / "day/outage_splits.csv").outages) == {8}
    assert "The cost of security" in (tmp_path / "day/report.html").read_text(encoding="utf-8")

    assert command("opf", *DAY, "--out", tmp_path / "day") == 0
    assert not list((tmp_path / "day").glob("outage_*"))


def test_shedding_secures_the_whole_day(command, tmp_path):
    summary = checked_by_the_commands(command, tmp_path, DAY, ["--shed-price", 500])
    assert summary.secure.all() and (summary.shed_mw > 0.01).sum() == 3


def test_every_column_of_a_table_holds(command, tmp_path):
    (table := tmp_path / "rows.csv").write_text(
        "scenario,load_scale,outages,gen_outages,pmin_2,pmax_3,rating_6,cost_scale_1\n"
        "plain,0.7,,,0,35,60,1\nopen,0.5,4,,0,35,60,1\noff,0.6,,3,0,35,60,1\nleast,0.7,,,30,35,60,1\n"
        "most,0.7,,,0,5,60,1\nrated,0.7,,,0,35,18,1\ndear,0.7,,,0,35,60,3\nhopeless,9,,,0,35,60,1\n"
    )
    options = ["--slack", "pmax", "--elements", "branch,gen"]
    summary = checked_by_the_commands(command, tmp_path, [VALLEY, "--scenarios", table], both=options)
    assert summary.optimal.tolist() == [True] * 7 + [False] and summary.secure.any()
    output = pd.read_csv(tmp_path / "day/gen.csv").groupby("scenario").pg_mw.apply(list)
    assert output["off"][2] == 0 and output["least"][1] > 30 - 1e-4 and output["most"][2] < 5 + 1e-4


def test_a_list_names_the_outages(command, tmp_path):
    (listed := tmp_path / "list.csv").write_text("name,outages,gen_outages\n=Dam line,5,\nboth,7,2\n")
    checked_by_the_commands(command, tmp_path, DAY, both=["--list", listed, "--slack", "pg"])
    assert set(pd.read_csv(tmp_path / "day/outage_limits.csv").outages) == {5, 7}


@pytest.mark.parametrize("name", ["load", "dcline", "transformers", "coupler", "two_ext_grids", "xward"])
def test_pandapowers_controls(command, tmp_path, name):
    """Opening a line of the ring overloads another, unless the controls move."""
    net = nets.NETS[name]()
    net.line.loc[:3, "max_loading_percent"] = 70.0 if name == "two_ext_grids" else 95.0
    if name == "dcline":
        net.poly_cost.loc[2, "cp1_eur_per_mw"] = 30.0  # so that the plain optimum leaves the DC line idle
    nets.pp.to_json(net, str(case := tmp_path / "net.json"))
    summary = checked_by_the_commands(command, tmp_path, [case], both=["--voltage-band", "0.9,1.1"])
    assert summary.secure.all() and summary.security_cost[0] > 1


def test_an_outage_with_no_power_flow_is_not_secure():
    case = load_case("ieee9").to_ppc()
    case["branch"][:, 5:8] = 0
    case["branch"][2, 3] = 5.0  # bus 5 then hangs on a line that cannot carry its load, once branch 2 opens
    best = OPF(load_case(case)).solve(secure=Security(outages=[[1]], voltage_band=(0.1, 2)))
    assert best.optimal.all() and not best.secure.any()
    assert best.outage_limits.to_pandas()[["outages", "kind"]].to_numpy().tolist() == [["2", "no_solution"]]


@pytest.mark.parametrize(
    ("secure", "message"),
    [
        (lambda: "yes", "secure must be"),
        (lambda: Security(penalty=0), "penalty"),
        (lambda: Security(penalty=float("nan")), "penalty"),
        (lambda: Security("bus"), "elements"),
        (lambda: Security(rating="D"), "rating"),
        (lambda: Security(slack="all"), "slack"),
        (lambda: Security(outages=[[99]]), "99"),
    ],
)
def test_bad_arguments_are_named(secure, message):
    with pytest.raises(InputError, match=message):
        OPF(load_case("ieee9")).solve(secure=secure())


def test_an_option_of_secure_needs_it(command, capsys):
    with pytest.raises(SystemExit, match="2"):
        command("opf", "ieee9", "--rating", "B")
    assert "--secure" in capsys.readouterr().err


def test_a_plain_solve_loads_nothing_of_it(python):
    code = "import sys, gnn_lse; assert gnn_lse.OPF(gnn_lse.load_case('ieee9')).solve().secure is None\n"
    done = python("-c", code + "assert not [name for name in sys.modules if 'opf.secure' in name]")
    assert done.returncode == 0, done.stderr
