"""Train with this checkout and with another, in turn, and compare their times and test errors.

git worktree add ../released c3f0875
python scripts/benchmarks/release.py ../released [--seeds 42,123,1024] [--out DIR] [OVERRIDE ...]

The overrides go to both; they default to case=ieee118. Finished runs in --out are not repeated.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path
from statistics import mean

HERE = Path(__file__).parents[2]
FIGURES = {
    "training, s": ("training", "seconds"),
    "prediction, us": ("suites", "test", "model", "us_per_scenario"),
    "prediction with an outage, us": ("suites", "n1", "model", "us_per_scenario"),
    "one prediction, us": ("suites", "test", "model", "us_single"),
    **{
        metric: ("suites", "test", "model", metric) for metric in ("vm_mae", "va_mae_deg", "max_dp", "max_dq")
    },
}


def trained(checkout, folder, overrides):
    command = [sys.executable, checkout / "train.py", *overrides, f"hydra.run.dir={folder}"]
    environment = os.environ | {"PYTHONPATH": str(checkout / "src")}
    subprocess.run(command, env=environment, check=True, stdout=subprocess.DEVNULL)
    return json.loads((folder / "metrics.json").read_text())


def figure(metrics, keys):
    return figure(metrics[keys[0]], keys[1:]) if keys else metrics


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("other", type=Path)
    parser.add_argument("overrides", nargs="*", default=["case=ieee118"])
    parser.add_argument("--seeds", default="42,123,1024")
    parser.add_argument("--out", type=Path, default=Path("outputs/release"))
    options = parser.parse_intermixed_args()
    checkouts = {"other": options.other.resolve(), "this": HERE}
    runs = {name: [] for name in checkouts}
    for seed in options.seeds.split(","):
        for name, checkout in checkouts.items():
            runs[name].append(
                trained(checkout, options.out / f"{name}-{seed}", [*options.overrides, f"seed={seed}"])
            )

    print("| mean over seeds | other | this | other / this | by seed |\n|---|--:|--:|--:|---|")
    for title, keys in FIGURES.items():
        if keys[0] == "training" or keys[1] in runs["this"][0]["suites"]:
            other, this = ([figure(run, keys) for run in runs[name]] for name in checkouts)
            each = ", ".join(f"{a / b:.2f}" for a, b in zip(other, this, strict=True))
            print(
                f"| {title} | {mean(other):.4g} | {mean(this):.4g} | {mean(other) / mean(this):.2f} | {each} |"
            )


if __name__ == "__main__":
    main()
