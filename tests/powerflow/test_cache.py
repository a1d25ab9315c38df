"""The kernels' cache on disk."""

import pytest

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
