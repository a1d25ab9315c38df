from pathlib import Path

import numpy as np
import pytest

from gnn_lse import GridWarning, InputError, load_case
from gnn_lse.grid.columns import Branch, Bus, Gen

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def ppc():
    return load_case(Path(__file__).parents[1] / "data" / "cases" / "plain.m").to_ppc()


def test_every_fault_is_listed_with_its_element(ppc):
    ppc["bus"] = np.vstack([ppc["bus"], ppc["bus"][2], ppc["bus"][3]])
    ppc["bus"][7, [Bus.ID, Bus.TYPE]] = 7.5, 5
    ppc["bus"][1, Bus.PD] = np.nan
    ppc["bus"][0, Bus.VA] = np.nan
    ppc["gen"][1, Gen.BUS] = 20
    ppc["gen"][2, Gen.VG] = 0
    ppc["branch"][0, Branch.TO] = 1
    ppc["branch"][1, Branch.FROM] = 30
    ppc["branch"][2, [Branch.R, Branch.X]] = 0
    ppc["branch"][3, [Branch.B, Branch.TAP, Branch.RATE_A]] = np.inf, -1, -5
    with pytest.raises(InputError) as refusal:
        load_case(ppc)
    assert [line.strip() for line in str(refusal.value).splitlines()] == [
        "case: 13 faults:",
        "bus 7.5 (row 8): a bus number must be a whole number, 0 or more",
        "bus 3 (row 7): duplicate bus number, first used in row 3",
        "bus 7.5 (row 8): type 5 is not 1, 2, 3 or 4",
        "bus 2 (row 2): PD is NaN",
        "bus 1 (row 1): the slack's angle VA is NaN",
        "generator 2 (bus 20): unknown bus 20",
        "generator 3 (bus 5): the voltage set-point VG is 0",
        "branch 2 (30-3): unknown bus 30",
        "branch 4 (2-4): B is Inf",
        "branch 3 (2-3): zero impedance; give it a small reactance or merge its buses",
        "branch 1 (1-1): both ends are at the same bus",
        "branch 4 (2-4): the tap ratio is -1",
        "branch 4 (2-4): the rating RATE_A is -5; 0 means unrated",
    ]


@pytest.mark.parametrize(
    ("key", "change", "cause"),
    [
        ("baseMVA", lambda _: 0, "baseMVA must be one positive number"),
        ("baseMVA", lambda _: "many", "baseMVA must be one positive number"),
        ("bus", lambda bus: bus[:, :12], "have 12 values and need 13"),
        ("bus", lambda bus: [*bus[:5].tolist(), [6, 1]], "bus row 6 has 2 values, not 13"),
        ("bus", lambda bus: [*bus[:5].tolist(), ["x"] * 13], "bus row 6 is not all real numbers"),
        ("bus", lambda bus: bus * 1j, "not a matrix of real numbers"),
        ("bus", lambda _: [], "unknown bus 1"),
        ("gen", lambda _: None, "not a matrix of real numbers"),
        ("gen", lambda _: [], "no possible slack"),
        ("gen", lambda gen: gen * (np.arange(21) != Gen.STATUS), "no possible slack"),
    ],
)
def test_unusable_tables(ppc, key, change, cause):
    with pytest.raises(InputError, match=cause):
        load_case(ppc | {key: change(ppc[key])})


def test_what_the_power_flow_does_not_use_may_be_anything(ppc):
    ppc["bus"][1:, [Bus.VM, Bus.VA, Bus.BASE_KV]] = np.nan
    ppc["bus"][0, Bus.VM] = 0
    ppc["gen"][:, [Gen.QMAX, Gen.QMIN, Gen.MBASE]] = np.inf, -np.inf, np.nan
    ppc["branch"][4, [Branch.R, Branch.X, Branch.STATUS]] = 0
    ppc["dcline"] = [[1, 2, 0, 10]]  # out of service
    assert load_case(ppc).pd.sum() == 131


@pytest.mark.parametrize(("key", "named"), [("dcline", "DC lines .1 in service"), ("bus3p", "three-phase")])
def test_unmodelled_parts_are_named(ppc, key, named):
    with pytest.warns(GridWarning, match=named):
        load_case(ppc | {key: np.array([[1, 2, 1, 10]])})
