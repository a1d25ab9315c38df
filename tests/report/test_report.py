"""`gnn-lse report`, on edited copies of the results that release 0.1 wrote."""

import csv
import json
import shutil
from html.parser import HTMLParser
from pathlib import Path

import pytest
from PIL import Image

from gnn_lse.cli.main import main
from gnn_lse.report.runs import group_figures
from gnn_lse.report.runs.formats import ReportTable, latex, markdown
from gnn_lse.report.runs.group_figures import run_figures
from gnn_lse.report.runs.groups import collect
from gnn_lse.report.runs.tables import blocks, headline_table, suite_table
from gnn_lse.tasks.power_flow.report.figures import time_against_size
from gnn_lse.tasks.power_flow.report.tables import paper_table

RELEASED = Path(__file__).parents[1] / "data" / "results-v1"
ODD_NAME = "=<b>a|b</b> $\\x$ 5% & ../c"


def run(folder, seed=42, angle=1.0, change=lambda metrics: None, **fields):
    shutil.copytree(RELEASED, folder)
    metrics = json.loads((folder / "metrics.json").read_text()) | {"seed": seed, **fields}
    metrics["suites"]["test"]["model"]["va_mae_deg"] = angle
    change(metrics)
    (folder / "metrics.json").write_text(json.dumps(metrics))
    return folder


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data + " "


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    top, other = tmp_path_factory.mktemp("study"), tmp_path_factory.mktemp("other")
    run(top / "a", seed=1, angle=1.0)
    run(top / "deep/b", seed=2, angle=2.0)
    run(other / "c", seed=3, angle=6.0)
    (run(top / "odd", model=ODD_NAME) / "details.json").write_text('{"format": 1, "hist')
    (run(top / "cut") / "metrics.json").write_text('{"format": 1, "case": "iee')
    run(top / "newer", format=2)
    (top / "waiting/.hydra").mkdir(parents=True)
    (top / "waiting/.hydra/overrides.yaml").write_text("- seed=7\n- case=ieee69\n")
    (top / "crashed").mkdir()
    (top / "crashed/error.txt").write_text("The loss is NaN.\n")
    assert main(["report", str(top), str(other), str(top / "a")]) == 0
    return top


def test_results_hold_mean_and_spread_over_seeds(study):
    with (study / "results.csv").open(encoding="utf-8") as file:
        rows = {
            row["model"]: row for row in csv.DictReader(file) if row["suite"] + row["method"] == "testmodel"
        }
    row = rows["gnn_pinn"]
    assert (row["seeds"], row["scenarios"], row["paper_va_mae_deg"]) == ("1 2 3", "90", "0.10")
    assert (float(row["va_mae_deg_mean"]), float(row["va_mae_deg_std"])) == pytest.approx((3, 7**0.5))
    assert rows[f"'{ODD_NAME}"]["va_mae_deg_std"] == ""
    assert "| 3 ± 2.6 | 0.10 |" in (study / "report-files/tables/ieee33-paper.md").read_text(encoding="utf-8")
    assert r"& 3 $\pm$ 2.6 & 0.10 &" in (study / "report-files/tables/ieee33-paper.tex").read_text()


def test_the_page_stands_alone_and_keeps_names_as_text(study):
    page = Page(study / "report.html")
    assert all(link.startswith(("data:", "#")) for link in page.links)
    assert ODD_NAME in page.text and not {"b", "script"} & set(page.tags)
    assert page.tags.count("img") == 5
    assert "the grid is radial" in page.text


def test_runs_without_results_are_listed(study):
    text = " ".join(Page(study / "report.html").text.split())
    assert "cut failed metrics.json: not valid JSON; it may be truncated" in text
    assert "newer failed metrics.json: format version 2 is newer" in text
    assert "waiting seed=7 case=ieee69 unfinished" in text
    assert "crashed failed The loss is NaN." in text
    assert "odd no figures details.json" in text


def test_figures_are_small_files(study):
    figures = study / "report-files/figures"
    own = {f"ieee33-gnn_pinn-{kind}" for kind in ("training", "mismatch", "profiles", "convergence")}
    assert {path.stem for path in figures.iterdir()} == own | {"ieee33-accuracy-time"}
    for path in figures.glob("*.png"):
        assert len(Image.open(path).getcolors()) > 20 and path.stat().st_size < 80_000
        assert path.with_suffix(".pdf").read_bytes().startswith(b"%PDF")


def test_different_settings_or_grids_are_never_averaged(tmp_path):
    run(tmp_path / "a", seed=1)
    run(tmp_path / "b", seed=2, change=lambda metrics: metrics["settings"].update({"optimizer.lr": 0.5}))
    run(tmp_path / "c", seed=3, change=lambda metrics: metrics["grid"].update(fingerprint="edited"))
    groups, _ = collect([tmp_path])
    by_seed = {group.metrics["seed"]: group for group in groups}
    assert len(groups) == len({group.label for group in groups}) == len({group.slug for group in groups}) == 3
    assert "optimizer.lr=0.5" in by_seed[2].label
    assert paper_table("x", [by_seed[1]]) and not paper_table("x", [by_seed[3]])


def test_time_is_drawn_against_size_from_two_grids_on(tmp_path):
    run(tmp_path / "a")
    assert time_against_size(collect([tmp_path])[0]) is None
    run(tmp_path / "b", case="other", change=lambda metrics: metrics["grid"].update(pq_buses=99))
    assert "99: other" in time_against_size(collect([tmp_path])[0]).caption


def test_an_experiment_goes_by_its_name(tmp_path):
    def typed(name, overrides, settings):
        folder = run(tmp_path / name, change=lambda metrics: metrics["settings"].update(settings))
        (folder / ".hydra").mkdir(exist_ok=True)
        (folder / ".hydra/overrides.yaml").write_text("".join(f"- {item}\n" for item in overrides))

    deep = {"model.hidden": 32, "model.dropout": 0.0}
    typed("a", [], {})
    typed("b", ["experiment=deep"], deep)
    assert [group.label for group in collect([tmp_path])[0]] == ["gnn_pinn", "gnn_pinn [experiment=deep]"]
    typed("c", ["experiment=deep", "model.hidden=4"], deep | {"model.hidden": 4})
    assert [group.variant for group in collect([tmp_path])[0]][1:] == [
        "experiment=deep, model.hidden=32",
        "experiment=deep, model.hidden=4",
    ]


def test_the_page_opens_with_learning_beside_none(tmp_path, study):
    def timed(metrics):
        rows = metrics["suites"]["test"]
        for row in rows.values():
            row.update(within_tol=1.0, us_per_scenario=50.0)
        rows["model+chord"].update(us_per_scenario=8.0)
        rows["base+chord"].update(us_per_scenario=2.0)
        rows["flat+lse"].update(us_per_scenario=1.0, within_tol=0.9)

    run(tmp_path / "a", change=timed)
    ((row,),) = headline_table(collect([tmp_path])[0]).blocks
    assert row[4:] == ["model+chord", "100%", "8", "base+chord", "100%", "2", "0.25"]
    text = Page(study / "report.html").text
    assert text.index("Does learning pay?") < text.index("Failed, unfinished")


def test_the_cost_of_dispatch_has_a_plain_axis_of_its_own(monkeypatch):
    monkeypatch.setattr(group_figures, "picture", lambda name, caption, figure: figure)
    history = {"val/cost": [[0, 1.02], [1, 1.01]], "val/violation": [[0, 1.0], [1, 1e-4]]}
    losses, cost = group_figures._training("a", "b", [history]).axes
    assert (losses.get_yscale(), cost.get_yscale()) == ("log", "linear")
    assert list(cost.lines[0].get_ydata()) == [1.02, 1.01]


def test_a_repeated_seed_counts_once(tmp_path):
    run(tmp_path / "a", angle=5.0, finished="2030-01-02")
    run(tmp_path / "b", angle=9.0, finished="2030-01-01")
    (group,), (problem,) = collect([tmp_path])
    assert group.values("test", "model", "va_mae_deg") == [5.0]
    assert (problem.folder.name, problem.state) == ("b", "superseded")


def test_a_seed_with_no_finite_scenario_is_not_averaged_away(tmp_path):
    run(tmp_path / "a", seed=1)
    run(tmp_path / "b", seed=2, angle=None)
    assert collect([tmp_path])[0][0].spread("test", "model", "va_mae_deg").mean is None


def test_unlearned_rows_are_shared_only_where_they_agree(tmp_path):
    run(tmp_path / "a", model="a")
    run(tmp_path / "b", model="b", change=lambda metrics: metrics["suites"]["test"]["mean"].update(vm_mae=1))
    shown = {block.label: block.methods for block in blocks(collect([tmp_path])[0], "test")}
    assert shown["no learning (beside a)"] == shown["no learning (beside b)"] == ["mean"]
    assert "base+chord" in shown["no learning"] and "mean" not in shown["no learning"]


def test_a_model_blind_to_outages_is_named(tmp_path):
    def blind(metrics):
        metrics["suites"]["n1"] = metrics["suites"]["test"]
        metrics["training"]["sees_outages"] = False

    run(tmp_path / "a", model="mlp_pinn", change=blind)
    groups, _ = collect([tmp_path])
    assert "mlp_pinn cannot see" in suite_table("x", groups, "n1").notes[-1]
    assert "cannot see" not in " ".join(suite_table("x", groups, "test").notes)


def test_figures_of_a_run_that_diverged(tmp_path):
    path = run(tmp_path / "a", model=ODD_NAME) / "details.json"
    details = json.loads(path.read_text())
    details["history"] = {"val/data": [[0, 1.0], [1, None]], "val/total": [[0, -3.0]]}
    details["quantiles"]["test"]["model"] = [0, 0, 1, 1, 1e9, 1e200, 1e308]
    details["examples"]["test"]["worst"]["traces"]["model+chord"][2:] = [1e300, None]
    details["examples"]["test"]["worst"]["vm"]["model+chord"] = [None] * 33
    path.write_text(json.dumps(details))
    assert len(run_figures(collect([tmp_path])[0][0])) == 4


def test_special_characters_are_escaped():
    table = ReportTable("x", "t", ["name"], [[["a_b|<i>*5%*&"]]], 1)
    assert r"| a_b\|\<i>\*5%\*\& |" in markdown(table)
    assert r"a\_b\textbar{}\textless{}i\textgreater{}*5\%*\& \\" in latex(table)


def test_only_failures_still_give_a_page(tmp_path):
    (tmp_path / "error.txt").write_text("out of memory")
    assert main(["report", str(tmp_path)]) == 0
    assert "out of memory" in Page(tmp_path / "report.html").text


@pytest.mark.parametrize("name, cause", [(".", "No run under"), ("absent", "no such folder")])
def test_nothing_to_report_is_an_error(tmp_path, capsys, name, cause):
    assert main(["report", str(tmp_path / name)]) == 2
    assert cause in capsys.readouterr().err and not list(tmp_path.iterdir())
