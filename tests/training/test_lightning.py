"""The paper's three classes in a plain Trainer."""

import inspect
import json
import runpy
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf
from torch.optim.lr_scheduler import StepLR
from torch_geometric.loader import DataLoader

from gnn_lse import InputError, load_case
from gnn_lse.experiments.hydra_app import CONFIG_DIR
from gnn_lse.graphs import to_graphs
from gnn_lse.io.model_file import ModelFile
from gnn_lse.models import MLP, EdgeGNN, GlobalGNN, UnrolledGNN
from gnn_lse.training import (
    CompositeLoss,
    EMALossWeights,
    ManyGridDataModule,
    PowerFlowDataModule,
    PowerFlowModule,
)

ROOT = Path(__file__).parents[2]
GRID = load_case("ieee14")
pytestmark = pytest.mark.filterwarnings("ignore::lightning_fabric.utilities.warnings.PossibleUserWarning")


@pytest.fixture
def data(tmp_path):
    return PowerFlowDataModule(GRID, samples=60, batch_size=16, cache_dir=tmp_path)


@pytest.fixture
def trainer(tmp_path):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    return partial(pl.Trainer, max_epochs=2, accelerator="cpu", default_root_dir=tmp_path, **quiet)


def test_the_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert runpy.run_path(ROOT / "examples/plain_lightning.py")["main"](2, samples=60).converged.all()


def test_a_plain_trainer_takes_the_steps_of_train_py(unbroken, trainer, data):
    pl.seed_everything(42)
    module = PowerFlowModule(EdgeGNN(GRID, hidden=8))
    data.run_seed = 42
    fit = trainer(max_epochs=4, callbacks=[EMALossWeights(max_weight=None)])
    fit.fit(module, data)

    theirs = PowerFlowModule.load_from_checkpoint(unbroken / "checkpoints/last.ckpt")
    torch.testing.assert_close(module.state_dict(), theirs.state_dict())
    assert (module.loss.weights != 0.1).all()


@pytest.mark.parametrize(
    ("overrides", "data_class"), [([], PowerFlowDataModule), (["case=many"], ManyGridDataModule)]
)
def test_the_defaults_are_those_of_train_py(overrides, data_class):
    with initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
        config = OmegaConf.to_container(compose("train", overrides))

    def defaults(function):
        given = {name: each.default for name, each in inspect.signature(function).parameters.items()}
        return {name: list(value) if isinstance(value, tuple) else value for name, value in given.items()}

    keys = config["data"] | config["case"] | config["loss"] | config["optimizer"]
    found = defaults(data_class) | defaults(CompositeLoss) | defaults(EMALossWeights)
    found |= {"weights": dict(zip(keys["weights"], CompositeLoss().weights.tolist(), strict=True))}
    found |= {key: PowerFlowModule(EdgeGNN(GRID)).hparams[key] for key in ("lr", "weight_decay", "warmup")}
    assert {key: found[key] for key in keys if key in found} == {
        key: keys[key] for key in found if key in keys
    }
    assert data_class is ManyGridDataModule or set(config["data"]) <= set(found)


MODELS = {
    "gnn": lambda: EdgeGNN(GRID, hidden=8),
    "mlp": lambda: MLP(GRID, hidden=8),
    "unrolled": lambda: UnrolledGNN(GRID),
    "global": lambda: GlobalGNN(hidden=4),
}


@pytest.mark.parametrize("name", MODELS)
def test_fit_test_predict_and_load_from_checkpoint(trainer, data, name):
    module = PowerFlowModule(MODELS[name](), lr=3e-3)
    fit = trainer(callbacks=[EMALossWeights()])
    fit.fit(module, data)
    (errors,) = fit.test(module, data, verbose=False)
    voltage = torch.cat(fit.predict(module, data)).view(-1, 14).numpy()
    truth = data.splits.test.voltage
    assert errors["test/vm_mae"] == pytest.approx(np.abs(abs(voltage) - abs(truth)).mean(), rel=1e-5)
    assert errors["test/va_mae_deg"] == pytest.approx(
        np.abs(np.angle(voltage / truth, deg=True)).mean(), rel=1e-5
    )
    assert errors["test/power_balance"] > 0

    restored = PowerFlowModule.load_from_checkpoint(fit.checkpoint_callback.best_model_path)
    assert restored.hparams.lr == 3e-3 and type(restored.loss) is type(module.loss)
    np.testing.assert_array_equal(torch.cat(trainer().predict(restored, data)).view(-1, 14), voltage)


def test_test_errors_are_those_of_train_pys_table(unbroken, trainer, data):
    from gnn_lse.models import load_model

    (errors,) = trainer().test(PowerFlowModule(load_model(unbroken, GRID)), data, verbose=False)
    row = json.loads((unbroken / "metrics.json").read_text())["suites"]["test"]["model"]
    assert errors == pytest.approx(
        {f"test/{key}": row[key] for key in ("vm_mae", "va_mae_deg", "power_balance")}
    )


def test_validating_moves_no_weight_and_fine_tuning_keeps_the_scales(unbroken, trainer, tmp_path):
    module = PowerFlowModule.load_from_checkpoint(unbroken / "checkpoints/last.ckpt")
    weights, means = module.loss.weights.clone(), module.model.target_scaler.mean.clone()
    heavier = PowerFlowDataModule(GRID, samples=40, load_range=(1.5, 2), cache_dir=tmp_path)
    trainer(callbacks=[EMALossWeights()]).validate(module, heavier, verbose=False)
    assert torch.equal(module.loss.weights, weights)
    trainer().fit(module, heavier)
    assert torch.equal(module.model.target_scaler.mean, means)


def test_an_optimiser_a_schedule_and_a_loss_of_ones_own(trainer, data):
    optimizer, scheduler = partial(torch.optim.SGD, momentum=0.5), partial(StepLR, step_size=1, gamma=0.1)
    fit = trainer()
    fit.fit(PowerFlowModule(MLP(GRID, hidden=8), torch.nn.L1Loss(), optimizer, scheduler, lr=0.5), data)
    group = fit.optimizers[0].param_groups[0]
    assert (group["lr"], group["momentum"]) == pytest.approx(
        (0.005, 0.5)
    ) and "val/loss" in fit.callback_metrics
    with pytest.warns(UserWarning, match="a loss of your own"):
        PowerFlowModule.load_from_checkpoint(fit.checkpoint_callback.best_model_path)


def test_pygs_own_loader_serves_a_model_for_any_grid(trainer):
    graphs = [to_graphs(load_case(name))[0] for name in ("ieee9", "ieee14", "ieee33")]
    module = PowerFlowModule(GlobalGNN(hidden=4))
    fit = trainer(max_epochs=20, enable_checkpointing=False)
    (before,) = fit.test(module, DataLoader(graphs, 3), verbose=False)
    fit.fit(module, DataLoader(graphs, 3))
    (after,) = fit.test(module, DataLoader(graphs, 3), verbose=False)
    assert after["test/power_balance"] < before["test/power_balance"]


def test_a_released_checkpoint_loads_with_its_model():
    (path, *_) = sorted((ROOT / "tests/data/release-0.1").rglob("last.ckpt"))
    with pytest.raises(InputError, match="model=EdgeGNN"):
        PowerFlowModule.load_from_checkpoint(path)
    model = EdgeGNN(load_case("ieee9"), hidden=4, edge_hidden=2)
    module = PowerFlowModule.load_from_checkpoint(path, model=model)
    torch.testing.assert_close(module.state_dict(), torch.load(path)["state_dict"])


def test_a_checkpoint_rebuilds_a_grid_with_devices_and_imports_nothing(trainer, tmp_path):
    with warnings.catch_warnings(action="ignore"):
        grid = load_case(ROOT / "tests/data/formats/pp_outage_open_cable.json")
    fit = trainer(max_epochs=1)
    fit.fit(
        PowerFlowModule(MLP(grid, hidden=2)),
        PowerFlowDataModule(grid, 20, labeller="compiled", cache_dir=tmp_path),
    )
    path = fit.checkpoint_callback.best_model_path
    assert PowerFlowModule.load_from_checkpoint(path).model.digest() == MLP(grid).digest()

    checkpoint = torch.load(path)
    checkpoint["gnn_lse_model"]["architecture"] = "this.Zen"
    torch.save(checkpoint, path)
    with pytest.raises(InputError, match="never imports"):
        PowerFlowModule.load_from_checkpoint(path)


def test_mistakes_are_named(trainer, data):
    with pytest.raises(InputError, match="another grid"):
        trainer().fit(PowerFlowModule(MLP(load_case("ieee9"), hidden=2)), data)
    with pytest.raises(InputError, match="tied to one grid"):
        trainer().fit(PowerFlowModule(MLP(GRID, hidden=2)), ManyGridDataModule([GRID], 20, feeders=0))
    with pytest.raises(InputError, match="needs a Grid"):
        PowerFlowDataModule("ieee14")
    with pytest.raises(InputError, match=r"data\.load_range"):
        PowerFlowDataModule(GRID, load_range=(2, 1))
    with pytest.raises(InputError, match="needs a VoltageModel"):
        PowerFlowModule(torch.nn.Linear(2, 2))


def test_a_runs_model_file_lists_its_grid(unbroken):
    assert list(ModelFile.read(unbroken).provenance["seen_grids"].values()) == ["ieee14"]


def test_the_weights_move_alike_with_a_validation_loader_that_has_no_length(trainer, data):
    class Stream:
        def __iter__(self):
            return iter(data.val_dataloader())

    weights = []
    for validation in (data.val_dataloader(), Stream()):
        pl.seed_everything(0)
        module = PowerFlowModule(MLP(GRID, hidden=4))
        module.prepare_model(data)
        trainer(callbacks=[EMALossWeights()]).fit(module, data.train_dataloader(), validation)
        weights.append(module.loss.weights)
    assert torch.equal(*weights) and (weights[0] != 0.1).all()
