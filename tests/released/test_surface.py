"""What release 0.1 promised is still there. Additions are free, where they break no caller."""

import json

import pytest
from released import surface

from gnn_lse import load_case
from gnn_lse.data.batch import Batch
from gnn_lse.grid.grid import network_of
from gnn_lse.grid.scenarios import Scenarios

RELEASED = json.loads((surface.DATA / "release-0.1/surface.json").read_text())


def test_arguments_keep_their_names_order_and_defaults():
    now = surface.signatures()
    for name, promised in RELEASED["signatures"].items():
        positional = [each for each in promised if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[name][: len(positional)] == positional, name
        assert all(each in now[name] for each in promised), name
        assert all(each in promised for each in now[name] if each[2] == "required"), name


def test_names_commands_and_flags():
    now = surface.names()
    missing = {key: set(promised) - set(now[key]) for key, promised in RELEASED["names"].items()}
    assert not any(missing.values()), missing


@pytest.mark.parametrize("choice", RELEASED["configs"])
def test_config_keys_and_their_values(choice):
    now = surface.config(choice)
    assert {key: now[key] for key in RELEASED["configs"][choice]} == RELEASED["configs"][choice]


def test_result_tables_keep_their_columns_and_add_new_ones_last():
    now = surface.columns()
    for table, promised in RELEASED["columns"].items():
        assert now[table][: len(promised)] == promised, table


@pytest.mark.parametrize("name", RELEASED["grids"])
def test_grids_keep_their_numbering_and_fingerprint(name):
    assert surface.numbering(name) == RELEASED["grids"][name]


def test_a_batch_of_the_released_options_unpacks_into_its_fields():
    grid = load_case("ieee9")
    batch = Batch.of(network_of(grid), Scenarios.of(grid, outages=[[], [4]])).take(slice(1, 2))
    assert list(batch._fields) == RELEASED["names"]["Batch"]
    _, _, _, outages, voltage = batch
    assert outages.tolist() == [[4]] and voltage is None
