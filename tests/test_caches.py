"""What is kept on disk is found again, and compiled kernels do not outlive the kernels that they call."""

import os
import subprocess
import sys

from spinloop.caches import forget_stale_kernels


def test_an_edit_to_one_kernel_drops_all_that_were_compiled_before_it(tmp_path):
    (tmp_path / "__pycache__").mkdir()
    files = {"caller.py": 10, "called.py": 30, "plain.py": 50, "__pycache__/old.nbi": 20, "__pycache__/new.nbi": 40}
    for name, time in files.items():
        (tmp_path / name).write_text("" if name == "plain.py" else "import numba")
        os.utime(tmp_path / name, (time, time))
    forget_stale_kernels(tmp_path)
    assert [file.name for file in tmp_path.rglob("*.nbi")] == ["new.nbi"]


def test_what_was_made_for_another_kind_is_found_by_the_next_process(tmp_path):
    def said(line):
        code = f"from spinloop.caches import kept_on_disk as kept; print({line})"
        folders = {"XDG_CACHE_HOME": str(tmp_path), "HOME": str(tmp_path)}
        return subprocess.check_output([sys.executable, "-c", code], env=os.environ | folders, text=True).strip()

    assert said("kept(lambda: kept(lambda: 'first', 'key', 'inner'), 'key', 'outer')") == "first"
    assert said("kept(lambda: 'second', 'key', 'inner')") == "first"
