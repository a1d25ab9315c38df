"""Compiling the kernels, and their cache on disk."""

import gc
import sys

import pytest

from gnn_lse.memory import collector_paused
from gnn_lse.simd.jit import inner, njit

SOURCE = """
from gnn_lse.simd.jit import kernel

@kernel
def scaled(x):
    return {factor} * x
"""
RUN = "from own.kernels import scaled; print(scaled(1), sum(scaled.stats.cache_hits.values()))"


@pytest.fixture
def run(python, tmp_path):
    """The kernel's answer, and whether it was loaded."""
    (tmp_path / "own").mkdir()

    def with_factor(factor=None):
        if factor is not None:
            (tmp_path / "own/kernels.py").write_text(SOURCE.format(factor=factor))
        done = python("-B", "-c", RUN, cwd=tmp_path, NUMBA_CACHE_DIR=tmp_path / "cache")
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    return with_factor


def test_a_damaged_cache_is_compiled_again(run, tmp_path):
    assert run(2) == "2 0"
    for ending, size in (("nbi", 0), ("nbc", 100)):
        (path,) = tmp_path.rglob(f"*.{ending}")
        path.write_bytes(path.read_bytes()[:size])
        assert run() == "2 0"
    assert run() == "2 1"


def test_the_cache_of_other_sources_is_removed(run, tmp_path):
    run(2)
    before = set(tmp_path.rglob("*.nb?"))
    assert run(3) == "3 0"
    after = set(tmp_path.rglob("*.nb?"))
    assert len(before) == len(after) == 2 and not before & after


def test_a_plain_solve_loads_neither_pandas_nor_newtons_kernel_nor_numbas_compiler(python, command):
    assert command("solve", "ieee118") == 0  # so that its kernels are in the cache
    script = """
import sys
from gnn_lse.cli.main import main
assert main(["solve", "ieee118"]) == 0
print({"pandas", "numba.np.arraymath", "gnn_lse.powerflow.kernels_1_wide.newton"} & set(sys.modules))
"""
    done = python("-c", script)
    assert done.stdout.splitlines()[-1] == "set()", done.stderr


def test_a_terminal_is_shown_how_a_compilation_goes_on(monkeypatch, capsys):
    @inner
    def halved(x):
        return x / 2

    def quartered(x):
        return halved(halved(x))

    quartered.__module__ = "gnn_lse.simd.jit"  # only our own kernels are reported
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert njit(quartered)(2.0) == 0.5
    assert "compiling quartered: 0 functions" in capsys.readouterr().err


@pytest.mark.parametrize("enabled", [True, False])
def test_a_pause_leaves_the_garbage_collector_as_it_was(enabled):
    (gc.enable if enabled else gc.disable)()
    try:
        with collector_paused():
            assert not gc.isenabled()
        assert gc.isenabled() == enabled and gc.get_freeze_count() == 0
    finally:
        gc.enable()
