"""What the releases promised is still there. Additions are free, where they break no caller."""

import json

import pytest
from released import surface

from gnn_lse import OPF, load_case
from gnn_lse.data.batch import Batch
from gnn_lse.dispatch.opf import OptimalDispatch
from gnn_lse.grid.grid import network_of
from gnn_lse.grid.scenarios import Scenarios

RELEASES = {
    path.parent.name: json.loads(path.read_text()) for path in sorted(surface.DATA.glob("*/surface.json"))
}


def promises(part):
    """(name, what was promised of it), from every release."""
    return [item for release in RELEASES.values() for item in release.get(part, {}).items()]


def each_promise(part):
    return pytest.mark.parametrize(
        ("name", "promised"), promises(part), ids=[name for name, _ in promises(part)]
    )


def test_arguments_keep_their_names_order_and_defaults():
    now = surface.signatures()
    for name, promised in promises("signatures"):
        positional = [each for each in promised if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[name][: len(positional)] == positional, name
        assert all(each in now[name] for each in promised), name
        assert all(each in promised for each in now[name] if each[2] == "required"), name


def test_names_commands_and_flags():
    now = surface.names()
    missing = [(key, name) for key, promised in promises("names") for name in set(promised) - set(now[key])]
    assert not missing


@each_promise("configs")
def test_config_keys_and_their_values(name, promised):
    now = surface.config(name)
    assert {key: now[key] for key in promised} == promised


def test_result_tables_keep_their_columns_and_add_new_ones_last():
    now = surface.columns()
    for table, promised in promises("columns"):
        assert now[table][: len(promised)] == promised, table


@each_promise("grids")
def test_grids_keep_their_numbering_and_fingerprint(name, promised):
    assert surface.numbering(name) == promised


@each_promise("digests")
def test_grids_keep_the_digests_that_cover_their_devices(name, promised):
    assert surface.digests(name) == promised


@each_promise("opf digests")
def test_grids_keep_the_digests_of_opf_runs_and_models(name, promised):
    assert surface.opf_digests(name) == promised


def test_the_optimum_has_the_class_that_the_manual_names():
    assert type(OPF(load_case("ieee9")).solve()) is OptimalDispatch


def test_a_batch_of_the_released_options_unpacks_into_its_fields():
    grid = load_case("ieee9")
    batch = Batch.of(network_of(grid), Scenarios.of(grid, outages=[[], [4]])).take(slice(1, 2))
    assert list(batch._fields) == RELEASES["release-0.1"]["names"]["Batch"]
    _, _, _, outages, voltage = batch
    assert outages.tolist() == [[4]] and voltage is None
