"""The means published in M. Shamseldein, arXiv:2510.22020, with the paper's own rounding."""

from functools import cache

from gnn_lse.grid.bundled import bundled_grid
from gnn_lse.grid.first_reading import fingerprint
from gnn_lse.report.runs.groups import RunGroup

SOURCE = (
    "Paper: M. Shamseldein, arXiv:2510.22020; means over five seeds, 50,000 samples, up to 500 epochs. "
    "Its networks ran on an RTX 4070 and its solvers on a Ryzen 7, so its times are not comparable with ours."
)
METRICS = ("vm_mae", "va_mae_deg", "max_dp", "max_dq", "us_per_scenario")

_EXACT = "0.000 0.00 <1e-8 <1e-8"
# (case, suite) -> (model, method) -> METRICS. None stands for any model.
_PUBLISHED: dict[tuple[str, str], dict[tuple[str | None, str], str]] = {
    ("ieee33", "test"): {
        ("gnn_pinn", "model"): "0.003 0.10 39.62 34.89 <10",
        ("gnn_data", "model"): "0.003 0.10 32.70 37.19 <10",
        ("mlp_pinn", "model"): "0.001 0.01 32.69 24.34 <10",
        ("gnn_pinn", "model+lse"): f"{_EXACT} 1520",
        ("gnn_pinn", "model+nr5"): "0.000 12.44 <1e-8 <1e-8 13490",
        (None, "nr"): f"{_EXACT} 11420",
        (None, "fdpf"): f"{_EXACT} 6940",
    },
    ("ieee69", "test"): {
        ("gnn_pinn", "model"): "0.003 2.55 5703.85 3200.25 <10",
        ("gnn_data", "model"): "0.003 2.56 5850.47 2961.14 <10",
        ("mlp_pinn", "model"): "0.001 6.44 7029.46 4186.81 <10",
        ("gnn_pinn", "model+lse"): f"{_EXACT} 1740",
        ("gnn_pinn", "model+nr5"): "0.000 7.86 <1e-8 <1e-8 14600",
        (None, "nr"): f"{_EXACT} 11800",
        (None, "fdpf"): f"{_EXACT} 7580",
    },
    ("ieee69", "heavy"): {
        ("gnn_pinn", "model"): "0.012 23.95 3135.50 13571.12 <10",
        ("gnn_pinn", "model+lse"): "<0.001 <0.01 <1e-8 <1e-8 1830",
    },
    ("ieee118", "test"): {
        ("gnn_pinn", "model"): "0.035 4.98 20.68 15.10 <10",
        ("gnn_data", "model"): "0.035 4.99 20.54 15.25 <10",
        ("mlp_pinn", "model"): "0.001 0.65 15.45 9.84 <10",
        ("gnn_pinn", "model+lse"): "0.001 4.72 5.48 0.00 3580",
        ("gnn_pinn", "model+nr5"): "0.000 24.82 <1e-8 <1e-8 17600",
        (None, "nr"): f"{_EXACT} 14400",
        (None, "fdpf"): f"{_EXACT} 9160",
    },
    ("ieee118", "heavy"): {
        ("gnn_pinn", "model"): "0.116 25.06 42.44 367.24 <10",
        ("gnn_pinn", "model+lse"): "0.067 31.96 26.14 0.62 3640",
    },
    ("ieee118", "n1"): {
        ("gnn_pinn", "model"): "0.036 5.62 15.98 22.78 4480",
        ("gnn_pinn", "model+lse"): "0.001 5.36 6.13 0.00 8390",
    },
}


def published(group: RunGroup, suite: str, method: str) -> dict[str, str]:
    """The paper's figures for this row, by metric; empty where it has none."""
    rows = _PUBLISHED.get((group.case, suite))
    # A user's own file may be called ieee118 too.
    if not rows or group.metrics["grid"].get("fingerprint") != _fingerprint(group.case):
        return {}
    figures = rows.get((group.metrics["model"], method)) or rows.get((None, method))
    return dict(zip(METRICS, figures.split(), strict=True)) if figures else {}


@cache
def _fingerprint(case: str) -> str:
    return fingerprint(bundled_grid(case))
