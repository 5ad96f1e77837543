import os
import subprocess
import sys

import pytest

SOURCE = """
from corba.scheduling.kernels.compiling import kernel

@kernel
def double(number):
    return 2 * number

print(double(21), sum(double.stats.cache_hits.values()))
"""


@pytest.mark.skipif(os.name != "posix", reason="moves the user's cache folder with XDG_CACHE_HOME and HOME")
@pytest.mark.parametrize(("home_is_writable", "second_run"), [(True, "42 1"), (False, "42 0")])
def test_kernels_run_where_their_folder_cannot_be_written(tmp_path, home_is_writable, second_run):
    (tmp_path / "script.py").write_text(SOURCE)
    (blocked := tmp_path / "__pycache__").touch()  # a file in the folder's place stops even root
    home = str(tmp_path / "home" if home_is_writable else blocked)
    environment = os.environ | {"HOME": home, "XDG_CACHE_HOME": home, "NUMBA_CACHE_DIR": ""}
    runs = [subprocess.check_output([sys.executable, tmp_path / "script.py"], env=environment, text=True) for _ in "12"]
    assert [run.strip() for run in runs] == ["42 0", second_run]


def run_with_cache(folder):
    (script := folder / "script.py").exists() or script.write_text(SOURCE)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    done = subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True)
    return done.stdout.strip(), done.stderr


@pytest.mark.process
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_cache_file_that_is_empty_heals_and_one_that_cannot_be_written_is_named(tmp_path, suffix):
    run_with_cache(tmp_path)
    [file] = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(b"")
    assert [run_with_cache(tmp_path) for _ in "12"] == [("42 0", ""), ("42 1", "")]
    file.unlink()
    file.mkdir()  # which stops even root
    result, complaint = run_with_cache(tmp_path)
    assert (result, f"{file.parent} cannot be written" in complaint, "Traceback" in complaint) == ("42 0", True, False)
