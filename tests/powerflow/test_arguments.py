"""DataFrames, masks and iterators as arguments, and results as DataFrames."""

import itertools
from pathlib import Path

import numpy as np
import pandapower.networks
import pandas
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from powerflow.truth import random_loads

from gnn_lse import GridWarning, InputError, Solver, load_case
from gnn_lse.arrays import ArrayPool
from gnn_lse.cli.main import main
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.powerflow.results.generators import fixed_schedule
from gnn_lse.powerflow.results.result import Result, solution_of
from gnn_lse.powerflow.results.solution import Solution

TOWN = Path(__file__).parents[2] / "examples/town.m"
GRID = load_case(TOWN)
SOLVER, LOADS = Solver(GRID), random_loads(GRID, 3, 0.5, 1.2)
ANSWER = SOLVER.solve(**LOADS)
PD, QD = (pandas.DataFrame(table, ["b", "a", "c"], GRID.bus_ids) for table in LOADS.values())
FIELDS = [name for name in dir(ANSWER) if name[0] != "_" and name not in ("to_pandas", "status")]

pytestmark = pytest.mark.filterwarnings("error::gnn_lse.GridWarning")


def pivoted(frame, values):
    return (
        frame.rename(columns=str)
        .stack()
        .rename("mw")
        .reset_index()
        .pivot(index="level_0", columns="level_1", values=values)
    )


@pytest.mark.parametrize(
    "qd",
    [
        QD.iloc[::-1, ::-1],
        pivoted(QD, "mw"),
        pivoted(QD, ["mw"]),
        QD.drop(columns=[1, 3]),
        QD.astype("Float64"),
        pandas.DataFrame(LOADS["qd"]),
    ],
    ids=["reversed", "pivot", "pivot on a list", "load buses", "nullable", "default labels"],
)
def test_frames_are_read_by_label(qd):
    assert_array_equal(SOLVER.solve(PD, qd).vm, ANSWER.vm)


def test_a_series_is_one_scenario_and_generators_go_by_their_bus():
    assert_allclose(SOLVER.solve(PD.iloc[0, ::-1], QD.iloc[0]).vm, ANSWER.vm[:1], atol=1e-9)
    assert_allclose(SOLVER.solve([PD.iloc[0, ::-1]] * 2, QD.iloc[0]).vm[1], ANSWER.vm[0], atol=1e-9)
    assert SOLVER.solve(pg=pandas.Series({4: 20.0})).pg[0, 1] == 20


def test_outages_follow_the_rows_of_the_loads():
    outages = pandas.Series({"a": [0], "b": [], "c": [1]})
    assert_array_equal(
        SOLVER.solve(PD, QD, outages=outages).vm, SOLVER.solve(**LOADS, outages=[[], [0], [1]]).vm
    )


def test_other_labels_stay_in_order_with_a_warning():
    with pytest.warns(GridWarning, match="pd has labels that name no one bus.*in the case's order"):
        assert_array_equal(SOLVER.solve(PD.add_prefix("load "), QD).vm, ANSWER.vm)
    with pytest.warns(GridWarning, match="rows of qd share no label"):
        assert_array_equal(SOLVER.solve(PD, QD.rename(index=str.upper)).vm, ANSWER.vm)


@pytest.mark.parametrize(
    ("qd", "cause"),
    [
        (QD.rename(index={"a": "d"}), "d is in one only"),
        (QD[[2, 2]], "more than one column for bus 2"),
        (QD[[2]].assign(x=1), r"no one bus.*\(x\)"),
    ],
)
def test_frames_that_do_not_fit_are_refused(qd, cause):
    with pytest.raises(InputError, match=cause):
        SOLVER.solve(PD, qd)


@pytest.mark.parametrize("form", [np.array, np.ndarray.tolist, pandas.DataFrame])
@pytest.mark.parametrize("dtype", [bool, int, np.uint8, float])
def test_a_mask_opens_the_branches_that_it_marks(form, dtype):
    mask = np.zeros((3, 9), dtype)
    mask[1, 5] = mask[2, [3, 6]] = 1
    assert_array_equal(SOLVER.solve(outages=form(mask)).vm, SOLVER.solve(outages=[[], [5], [3, 6]]).vm)
    assert SOLVER.solve(outages=mask[1]).pf[0].tolist().count(0) == 1


def test_rows_that_only_look_like_a_mask_stay_rows():
    assert np.count_nonzero(SOLVER.solve(outages=[[0, 1]]).pf[0, :2]) == 0
    assert SOLVER.solve(gen_outages=[[False, True]]).lost_generation_mw[0] == 35


def test_iterators():
    pairs = list(itertools.combinations(range(9), 2))
    for outages in (itertools.combinations(range(9), 2), map(iter, pairs), map(set, pairs)):
        assert_array_equal(SOLVER.solve(outages=outages).vm, SOLVER.solve(outages=pairs).vm)
    assert_array_equal(SOLVER.solve(iter(LOADS["pd"]), map(iter, LOADS["qd"])).vm, ANSWER.vm)


def test_masked_entries_are_invalid_input():
    pd = np.ma.masked_array(LOADS["pd"].copy())
    pd[1, 4] = np.ma.masked
    for given in (pd, list(pd), PD.astype("Float64").mask(np.ma.getmaskarray(pd))):
        assert SOLVER.solve(given).status.tolist() == ["chord", "invalid_input", "chord"]
    for given in (outages := np.ma.masked_equal([[1], [2]], 2), list(outages)):
        with pytest.raises(InputError, match="masked"):
            SOLVER.solve(outages=given)


@pytest.mark.parametrize("edited", FIELDS)
def test_editing_one_field_changes_no_other(edited):
    result = SOLVER.solve(**LOADS)
    getattr(result, edited)[:] = 0 if edited == "converged" else 999
    for name in set(FIELDS) - {edited}:
        assert_array_equal(getattr(result, name), getattr(ANSWER, name))
    for table in ("summary", "branch", "gen"):
        assert result.to_pandas(table).equals(ANSWER.to_pandas(table))


@pytest.mark.parametrize("table", ["summary", "bus", "branch", "gen"])
def test_to_pandas_gives_the_commands_tables(table, tmp_path):
    pandas.concat([PD.add_prefix("pd_"), QD.add_prefix("qd_")], axis=1).to_parquet(tmp_path / "in.parquet")
    assert (
        main(f"solve {TOWN} --scenarios {tmp_path}/in.parquet --out {tmp_path} --format parquet".split()) == 0
    )
    written = pandas.read_parquet(tmp_path / f"{table}.parquet")
    pandas.testing.assert_frame_equal(SOLVER.solve(PD, QD).to_pandas(table), written, check_dtype=False)


def test_memory_is_used_again_only_when_nothing_refers_to_it():
    memory, shape = ArrayPool(), (8000, 9)
    first = memory.empty(shape)
    first[:] = 1
    row, expected, place = first[5], first[5].copy(), first.ctypes.data
    del first
    second = memory.empty(shape)
    second[:] = 2
    assert second.ctypes.data != place
    assert_array_equal(row, expected)
    del row
    assert memory.empty(shape).ctypes.data == place


def test_a_result_can_be_made_of_an_optimisers_own_tables():
    scenarios, solved = Scenarios.of(GRID, **LOADS), solution_of(ANSWER)
    pg, qg = ANSWER.pg + 1, ANSWER.qg - 1
    result = Result(
        Solution(GRID, scenarios, solved.out, solved.codes, fixed_schedule(GRID, scenarios, pg, qg))
    )
    assert_array_equal((result.pg, result.qg), (pg, qg))
    assert_array_equal(result.pf, ANSWER.pf)


def test_to_pandas_has_the_loads_that_were_solved_though_the_array_is_used_again():
    pd = LOADS["pd"].copy()
    result = SOLVER.solve(pd, LOADS["qd"])
    pd *= 2
    assert_allclose(result.to_pandas("bus").pd_mw, LOADS["pd"].ravel(), atol=1e-5)


@pytest.mark.filterwarnings("ignore::gnn_lse.GridWarning")
def test_a_pandapower_net_loads_from_memory():
    net = pandapower.networks.example_multivoltage()
    result = Solver(load_case(net)).solve()
    pandapower.runpp(net, numba=False)
    assert_allclose(result.vm[0, : len(net.bus)], net.res_bus.vm_pu, atol=1e-7)
    assert result.to_pandas("bus").bus_name[: len(net.bus)].tolist() == net.bus.name.tolist()
