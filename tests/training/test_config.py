"""Every config composes, the keys are pinned, and bad settings are refused before any work."""

from importlib.util import find_spec

import pytest
from hydra import compose, initialize_config_dir

from gnn_lse import InputError
from gnn_lse.experiments.cases import case_of, grid_of
from gnn_lse.experiments.hydra_app import CONFIG_DIR, job_folder
from gnn_lse.experiments.scoring import evaluation_settings
from gnn_lse.experiments.settings import dotted, fit_settings_of, model_of, resolved
from gnn_lse.grid.bundled import BUNDLED_NAMES
from gnn_lse.tasks.registry import task_of

CHOICES = sorted(f"{path.parent.name}={path.stem}" for path in CONFIG_DIR.glob("*/*.yaml"))
PROMISED = {
    "": "seed init ckpt_path budget task",
    "case.": "name path",
    "model.": "name _target_ hidden edge_hidden dropout target_scaling layers residual bfloat16",
    "data.": "samples batch_size split load_range independent_q scale_generation outage_shares labels seed "
    "cache_dir workers level_range labeller gen_outage_share impedance_spread dispatch path",
    "loss.": "objective penalty huber_delta weights.pq weights.v weights.slack adaptive beta ratio "
    "max_weight residual_scale",
    "optimizer.": "lr weight_decay warmup patience",
    "trainer.": "max_epochs accelerator devices num_nodes strategy precision gradient_clip_val "
    "enable_progress_bar",
    "refine.": "methods lse_iterations lse_tol chord_iterations nr_iterations",
    "evaluation.": "suites scenarios pypower_scenarios seed threads",
    "logger.": "name",
}


def composed(*overrides, **options):
    with initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
        return compose("train", list(overrides), **options)


def flat(*overrides):
    return dotted(resolved(composed(*overrides)))


@pytest.mark.parametrize(
    "choice", [choice for choice in CHOICES if choice not in ("case=file", "case=datakit")]
)
def test_every_choice_composes_into_a_job_that_passes_its_checks(choice):
    if choice.startswith("launcher") and not (find_spec("submitit") and find_spec("joblib")):
        pytest.skip("needs the launcher extras")
    needs = ["case=ieee9"] * choice.endswith(("dispatch", "opf"))
    needs += [choice.replace("task=", "model=gnn_")] * (choice in ("task=dispatch", "task=opf"))
    needs += ["model=gnn_global"] * (choice == "case=many")
    cfg = composed(choice, *needs)
    config = resolved(cfg)
    evaluation_settings(cfg)
    grid = case_of(config)
    fit_settings_of(config, grid).check()
    task_of(config).check(fit_settings_of(config, grid), model_of(config, grid), grid)
    group, name = choice.split("=")
    if group in ("case", "model"):
        assert config[group]["name"] == name


def test_every_bundled_grid_is_a_case():
    assert {f"case={name}" for name in BUNDLED_NAMES} <= set(CHOICES)


def test_the_keys_are_those_promised():
    assert set(flat()) == {prefix + key for prefix, keys in PROMISED.items() for key in keys.split()}


@pytest.mark.parametrize(
    ("experiment", "changes"),
    [
        ("fixed_weights", {"loss.adaptive": False} | {f"loss.weights.{w}": 1 for w in ("pq", "v", "slack")}),
        ("no_slack", {"loss.weights.slack": 0}),
        ("mse", {"loss.penalty": "mse"}),
    ],
)
def test_an_ablation_changes_only_its_keys(experiment, changes):
    assert flat(f"experiment=[paper,{experiment}]") == flat("experiment=paper") | changes
    assert flat(f"experiment={experiment}") == flat() | changes


@pytest.mark.parametrize("model", ["gnn_pinn", "gnn_data", "mlp_pinn"])
def test_the_paper_experiment_is_the_published_protocol(model):
    published = {
        "data.samples": 50_000,
        "trainer.max_epochs": 500,
        "data.batch_size": 128,
        "optimizer.lr": 8e-4,
        "optimizer.patience": 40,
        "loss.beta": 0.9,
        "loss.ratio": "raw",
        "loss.residual_scale": 100,
        "loss.max_weight": None,
        "loss.huber_delta": 1,
        "model.target_scaling": "pooled",
        "data.split": [0.7, 0.15, 0.15],
    }
    config = flat("experiment=paper", f"model={model}")
    assert {key: config[key] for key in published} == published
    assert (config["loss.weights.pq"] == 0) == (model == "gnn_data")


@pytest.mark.parametrize(
    ("override", "told"),
    [
        ("data.sampels=9", "sampels"),
        ("+data.sampels=9", "Did you mean 'samples'"),
        ("+sede=9", "Did you mean 'seed'"),
        ("+trainer.max_epoch=9", "Did you mean 'max_epochs'"),
        ("+model.hiden=9", "Did you mean 'hidden'"),
        ("model=gnn_pin", "gnn_pinn"),
        ("case=file", "case.path needs a value"),
        ("case.path=missing.m", "missing.m"),
        ("data.split=[0.7,0.2,0.2]", "data.split"),
        ("data.split=[1.2,-0.1,-0.1]", "data.split"),
        ("data.load_range=[2,0]", "data.load_range"),
        ("data.load_range=[0,nan]", "data.load_range"),
        ("data.load_range=2", "data.load_range"),
        ("data.load_range=[[0],[1]]", "data.load_range"),
        ("data.outage_shares=[0.5,0.1]", "data.outage_shares"),
        ("data.samples=2", "data.samples"),
        ("data.samples=many", "data.samples"),
        ("data.batch_size=0", "data.batch_size"),
        ("data.labels=false", "data.labels"),
        ("~loss.beta", "loss.beta"),
        ("loss.beta=1.5", "loss.beta"),
        ("loss.ratio=inverse", "scaled or raw"),
        ("loss.weights.pq=-1", "loss.weights.pq"),
        ("optimizer.lr=0", "optimizer.lr"),
        ("model.dropout=1", "model.dropout"),
        ("model._target_=os.getcwd", "a VoltageModel"),
        ("model._target_=nowhere.Net", "PYTHONPATH"),
        ("trainer.max_epochs=0", "trainer.max_epochs"),
        ("trainer.accelerator=abacus", "abacus"),
        ("trainer.precision=64-true", "trainer.precision"),
        ("trainer.gradient_clip_val=-1", "trainer.gradient_clip_val"),
        ("trainer.strategy=fsdp", "trainer."),
        ("+logger.tag=x", "Did you mean 'tags'"),
        ("+logger.offline=perhaps", "logger.offline"),
        ("model.layers=0", "model.layers"),
        ("data.labeller=fast", "pypower or compiled"),
        ("data.dispatch=optimal", "fixed or opf"),
        ("data.gen_outage_share=2", "data.gen_outage_share"),
        ("data.impedance_spread=1", "data.impedance_spread"),
        ("data.path=missing", "no such file or folder"),
        ("seed=-1", "seed"),
        ("seed=1,2", "--multirun"),
        ("ckpt_path=missing.ckpt", "no such checkpoint"),
    ],
)
def test_a_bad_setting_is_refused_before_any_work(train, tmp_path, capsys, override, told):
    assert train(tmp_path / "run", override, f"data.cache_dir={tmp_path / 'cache'}") == 2
    message = capsys.readouterr().err
    assert told in message and "Traceback" not in message
    assert not (tmp_path / "cache").exists()


def test_a_starting_weight_above_the_cap_is_refused():
    config = resolved(composed("loss.weights.pq=2"))
    with pytest.raises(InputError, match=r"loss\.max_weight"):
        fit_settings_of(config, grid_of(config))


def test_job_folders_are_plain_distinct_and_free_of_order():
    assert job_folder(["seed=1", "data.workers=2", "case=ieee33"]) == "case-ieee33_seed-1"
    awkward = [
        "case.path=../a/b.m",
        "case.path=../a-b.m",
        "x=[1,2]",
        "x=[1-2]",
        "x=" + "y" * 300,
        "x=" + "y" * 301,
    ]
    names = {job_folder([override]) for override in awkward}
    assert len(names) == len(awkward)
    assert all(len(name) < 140 and not set(name) & set("/=,[ ") for name in names)
