"""The loss terms against PYPOWER's solutions, and the moving weights against arithmetic done on paper."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from gnn_lse import load_case
from gnn_lse.data.batch import Batch
from gnn_lse.data.labels import label_with_pypower
from gnn_lse.data.sampling import sample_scenarios
from gnn_lse.grid.grid import network_of
from gnn_lse.models.mlp import MLP
from gnn_lse.tasks.power_flow.callbacks import EMALossWeights
from gnn_lse.tasks.power_flow.loss import TERMS, CompositeLoss, LossSettings, MismatchLoss

PAPER = LossSettings("composite", "huber", 1.0, {"pq": 1.0, "v": 1.0, "slack": 1.0}, True, 0.9, "raw", None)


def fitted(case):
    grid = load_case(case)
    labelled = label_with_pypower(
        grid, sample_scenarios(grid, 6, np.random.default_rng(0), outage_shares=(0.5, 0.5))
    )
    model, batch = MLP(grid, hidden=4), Batch.of(network_of(grid), labelled.scenarios, labelled.voltage)
    model.prepare(batch)
    return model, batch


@pytest.mark.parametrize("case", ["ieee33", "ieee69", "ieee118"])
def test_each_physics_term_is_zero_at_the_solution_and_positive_off_it(case):
    model, batch = fitted(case)
    loss = PAPER.build_loss()
    assert max(loss.physics_terms(model.physics, batch.voltage, batch).values()) < 1e-15
    torch.manual_seed(0)
    off = loss.physics_terms(model.physics, batch.voltage + 0.01 * torch.randn_like(batch.voltage), batch)
    if case != "ieee118":
        assert off.pop("v") == 0  # a feeder has no PV bus
    assert min(off.values()) > 1e-6


@pytest.mark.parametrize(
    ("penalty", "error", "expected"), [("huber", 0.5, 0.125), ("huber", 3, 2.5), ("mse", 3, 9)]
)
def test_each_term_covers_its_own_buses(penalty, error, expected):
    model, batch = fitted("ieee14")  # bus 0 is the slack, bus 1 one of 4 PV buses, bus 3 one of 9 PQ buses
    batch.power[:, [0, 1, 3]] += error * (1 + 1j)
    batch.setpoint[:, [0, 1, 3]] += error
    terms = replace(PAPER, penalty=penalty).build_loss().physics_terms(model.physics, batch.voltage, batch)
    shares = {"p": 2 / 13, "q": 1 / 9, "v": 1 / 4, "slack": 0}
    assert {name: float(term) / expected for name, term in terms.items()} == pytest.approx(shares)


@pytest.mark.parametrize(("penalty", "expected"), [("huber", 49.5), ("mse", 2500)])
def test_residuals_are_scaled_before_their_penalty(penalty, expected):
    model, batch = fitted("ieee14")
    batch.power[:, 3] += 0.5 * (1 + 1j)
    batch.setpoint[:, 1] += 0.5
    loss = replace(PAPER, penalty=penalty, residual_scale=100).build_loss()
    terms = loss.physics_terms(model.physics, batch.voltage, batch)
    assert [float(terms[name]) / expected for name in "pqv"] == pytest.approx([1 / 13, 1 / 9, 1 / 4])


def test_the_data_term_sums_three_channels_over_the_non_slack_buses():
    model, batch = fitted("ieee14")
    output = model.scaled_labels(batch.voltage) + 2
    output[:, 0] = 1000
    model.regress = lambda features, outages: output
    assert PAPER.build_loss().measure(model, batch)["data"] == pytest.approx(12)


def test_the_total_divides_by_the_scales():
    loss = CompositeLoss(weights={"pq": 0.5, "v": 2.0, "slack": 3.0})
    loss.scales.copy_(torch.tensor([2, 4, 8, 10, 100]))
    terms = dict(zip(TERMS, torch.tensor([1.0, 1, 4, 1, 10]), strict=True))
    assert loss.total(terms) == pytest.approx(0.5 + 0.5 * (0.25 + 0.5) + 2 * 0.1 + 3 * 0.1)


def test_the_log_mismatch_needs_no_labels():
    model, batch = fitted("ieee14")  # 13 P equations and 9 Q equations
    solution = batch.voltage
    model.forward = lambda batch: solution
    batch.power[:, 3] += 1 - 10j
    loss = MismatchLoss()
    assert loss.total(loss.measure(model, batch._replace(voltage=None))) == pytest.approx(np.log(11 / 22))


@pytest.mark.parametrize(
    ("changes", "terms", "expected"),
    [
        # Targets 2/(1+3), 2/0.5, 2/20; each weight moves a tenth of the way, twice.
        ({}, [2, 1, 3, 0.5, 20], [0.905, 1.57, 0.829]),
        ({"max_weight": 1.0}, [2, 1, 3, 0.5, 20], [0.905, 1.0, 0.829]),
        # Scaled terms 1, 1, 1, 0.5, 2: targets 0.5, 2, 0.5.
        ({"ratio": "scaled"}, [2, 1, 3, 0.5, 20], [0.905, 1.19, 0.905]),
        ({}, [2, 1, 3, 0, 20], [0.905, 1.0, 0.829]),
        ({"weights": {"pq": 1.0, "v": 1.0, "slack": 0.0}}, [2, 1, 3, 0.5, 20], [0.905, 1.57, 0.0]),
        ({"adaptive": False}, [2, 1, 3, 0.5, 20], [1.0, 1.0, 1.0]),
    ],
    ids=["paper", "capped", "scaled", "no PV bus", "switched off", "fixed"],
)
def test_the_weights_after_a_sanity_pass_and_two_epochs(changes, terms, expected):
    keys = replace(PAPER, **changes)
    loss, logged = keys.build_loss(), {}
    loss.scales.copy_(torch.tensor([2, 1, 3, 1, 10]))
    task = SimpleNamespace(loss=loss, log_dict=lambda values, **_: logged.update(values))
    metrics = {f"val/{name}": torch.tensor(float(term)) for name, term in zip(TERMS, terms, strict=True)}
    for sanity in (True, False, False):
        trainer = SimpleNamespace(
            sanity_checking=sanity, callback_metrics=metrics, state=SimpleNamespace(fn="fit")
        )
        EMALossWeights(
            keys.beta if keys.adaptive else 1, keys.ratio, keys.max_weight
        ).on_validation_epoch_end(trainer, task)
    assert loss.weights.tolist() == pytest.approx(expected)
    assert [float(logged[f"weight/{name}"]) for name in ("pq", "v", "slack")] == pytest.approx(expected)
