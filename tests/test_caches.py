"""Compiled kernels must not outlive the kernels that they call."""

import os

from spinloop.caches import forget_stale_kernels


def test_an_edit_to_one_kernel_drops_all_that_were_compiled_before_it(tmp_path):
    (tmp_path / "__pycache__").mkdir()
    files = {"caller.py": 10, "called.py": 30, "plain.py": 50, "__pycache__/old.nbi": 20, "__pycache__/new.nbi": 40}
    for name, time in files.items():
        (tmp_path / name).write_text("" if name == "plain.py" else "import numba")
        os.utime(tmp_path / name, (time, time))
    forget_stale_kernels(tmp_path)
    assert [file.name for file in tmp_path.rglob("*.nbi")] == ["new.nbi"]
