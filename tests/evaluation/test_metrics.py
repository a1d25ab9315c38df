"""The metrics, on voltages whose errors are known."""

import numpy as np
import pytest
from pypower.api import ppoption, runpf

from gnn_lse import load_case
from gnn_lse.evaluation.numbers import number, percent
from gnn_lse.grid.grid import network_of
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.tasks.power_flow.scoring.metrics import scenario_errors, summarise_errors

GRID = load_case("ieee14")
SOLVED = runpf(GRID.to_ppc(), ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-12))[0]["bus"]
TRUE = SOLVED[:, 7] * np.exp(1j * np.deg2rad(SOLVED[:, 8]))


def scored(voltages, pd=None, qd=None, reference=TRUE):
    count = len(voltages)
    scenarios = Scenarios.of(GRID, pd=np.tile(GRID.pd, (count, 1)) if pd is None else pd, qd=qd)
    return summarise_errors(
        scenario_errors(network_of(GRID), scenarios, np.array(voltages), np.tile(reference, (count, 1)))
    )


def test_the_solution_scores_zero():
    row = scored([TRUE])
    assert row["within_tol"] == 1
    assert max(row["vm_mae"], row["va_mae_deg"], row["max_dp"], row["max_dq"]) < 1e-11


def test_known_errors_in_magnitude_and_angle():
    off = TRUE.copy()
    off[4] *= (1 + 0.14 / abs(off[4])) * np.exp(1j * np.deg2rad(7))
    row = scored([off, TRUE])
    assert row["vm_mae"] == pytest.approx(0.14 / 14 / 2)
    assert row["va_mae_deg"] == pytest.approx(7 / 14 / 2)
    assert row["within_tol"] == 0.5


def test_angle_errors_wrap():
    def turned(degrees):
        return np.exp(1j * np.deg2rad(np.full(14, degrees)))

    assert scored([turned(179)], reference=turned(-179))["va_mae_deg"] == pytest.approx(2)


def test_mismatch_is_each_scenarios_largest_averaged():
    pd, qd = np.tile(GRID.pd, (2, 1)), np.tile(GRID.qd, (2, 1))
    pd[0, [3, 4]] += 10, 4  # MW on a 100 MVA base
    pd[1, 8] -= 30
    qd[0, 3] += 8
    qd[1, 1] += 50  # a PV bus, whose Q is free
    row = scored([TRUE, TRUE], pd, qd)
    assert (row["max_dp"], row["max_dq"]) == pytest.approx((0.2, 0.04))


def test_single_precision_voltages_do_not_pass():
    assert scored([TRUE.astype(np.complex64)])["within_tol"] == 0


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e200])
def test_failures_are_counted_and_stay_in_the_share(bad):
    broken, wild = TRUE.copy(), TRUE.copy()
    broken[3], wild[3] = bad, 50
    row = scored([TRUE, broken, wild, TRUE])
    assert (row["scenarios"], row["failed"], row["outliers"], row["within_tol"]) == (4, 1, 1, 0.5)
    assert row["vm_mae"] == pytest.approx((50 - abs(TRUE[3])) / 14 / 3)


def test_nothing_finite_gives_no_average():
    row = scored([TRUE * np.nan])
    assert (row["vm_mae"], row["max_dp"], row["within_tol"], row["failed"]) == (None, None, 0, 1)


def test_a_solution_far_from_the_reference_is_another_root():
    assert scored([TRUE], reference=0.5 * TRUE)["wrong_root"] == 1
    assert scored([TRUE])["wrong_root"] == 0


def test_numbers_as_printed():
    values = [None, 0, 0.00312, 4.984, 999.7, 12345, 3e12]
    assert [number(value) for value in values] == ["-", "0", "3.1e-3", "4.98", "1,000", "12,300", "3.0e12"]
    assert [percent(share) for share in (0, 1e-5, 0.5, 0.99999, 1)] == [
        "0%",
        "0.1%",
        "50.0%",
        "99.9%",
        "100%",
    ]
