"""Training on every core: alone, and beside as many busy processes, which should take twice as long.

python scripts/benchmarks/sharing.py [OVERRIDE ...]      # such as launcher=joblib seed=1,2
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from common import measured_command

JOB = "-m case=ieee118 trainer.max_epochs=4 data.labeller=compiled refine=none evaluation.suites=test"


def seconds(busy: int) -> float:
    """Of the slowest job's training."""
    others = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(busy)]
    try:
        with tempfile.TemporaryDirectory() as folder:
            measured_command("train", *JOB.split(), *sys.argv[1:], f"hydra.sweep.dir={folder}")
            runs = Path(folder).rglob("metrics.json")
            return max(json.loads(path.read_text())["training"]["seconds"] for path in runs)
    finally:
        for process in others:
            process.kill()


if __name__ == "__main__":
    before, shared, after = seconds(0), seconds(os.cpu_count()), seconds(0)
    ratio = shared / min(before, after)
    print(f"alone {before:.1f} and {after:.1f} s; shared {shared:.1f} s: {ratio:.1f} times")
