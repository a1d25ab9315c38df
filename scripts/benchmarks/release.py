"""Train with this checkout and with another, in turn, and compare their times and test errors.

git worktree add ../released c3f0875
python scripts/benchmarks/release.py ../released [--seeds 42,123,1024] [--out DIR] [OVERRIDE ...]

The overrides go to both; they default to case=ieee118. Finished runs in --out are not repeated.
"""

import argparse
import json
from pathlib import Path
from statistics import mean

from common import measured_command, print_header, print_row

ROUNDS = 3  # of timing each model's predictions; the fastest counts
TIMES = {
    "prediction, µs": ("test", "us_per_scenario"),
    "prediction with an outage, µs": ("n1", "us_per_scenario"),
    "one prediction, µs": ("test", "us_single"),
}


def metrics_of(checkout, folder, *command):
    measured_command(*command, f"hydra.run.dir={folder}", PYTHONPATH=checkout / "src")
    return json.loads((folder / "metrics.json").read_text())


def figures(checkouts, out, seed, overrides):
    found = {}
    for name, checkout in checkouts.items():
        metrics = metrics_of(checkout, out / f"{name}-{seed}", "train", *overrides, f"seed={seed}")
        errors = metrics["suites"]["test"]["model"]
        found[name] = {key: errors[key] for key in ("vm_mae", "va_mae_deg", "max_dp", "max_dq")}
        found[name]["training, s"] = metrics["training"]["seconds"]
    quick = ("refine=none", "evaluation.suites=[test,n1]", "evaluation.pypower_scenarios=1")
    for name, checkout in [*checkouts.items()] * ROUNDS:
        suites = metrics_of(checkout, out / "timed", "evaluate", f"model_file={out}/{name}-{seed}", *quick)[
            "suites"
        ]
        for title, (suite, key) in TIMES.items():
            if suite in suites:
                time = suites[suite]["model"][key]
                found[name][title] = min(time, found[name].get(title, time))
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("other", type=Path)
    parser.add_argument("overrides", nargs="*", default=["case=ieee118"])
    parser.add_argument("--seeds", default="42,123,1024")
    parser.add_argument("--out", type=Path, default=Path("outputs/release"))
    options = parser.parse_intermixed_args()
    checkouts = {"other": options.other.resolve(), "this": Path(__file__).parents[2]}
    seeds = [figures(checkouts, options.out, seed, options.overrides) for seed in options.seeds.split(",")]

    print_header("mean over seeds", "other", "this", "other / this", "by seed")
    for title in seeds[0]["this"]:
        other, this = ([found[name][title] for found in seeds] for name in checkouts)
        each = ", ".join(f"{a / b:.2f}" for a, b in zip(other, this, strict=True))
        print_row(title, f"{mean(other):.4g}", f"{mean(this):.4g}", f"{mean(other) / mean(this):.2f}", each)


if __name__ == "__main__":
    main()
