"""Missing drivers, unwritable caches and forks, each tested in a separate process."""

import ctypes
import os
import sqlite3
import sys
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import pytest

from stoclib.runtime import installation
from tests.support import python

pytestmark = pytest.mark.once

CAUCHY = "import stoclib; print(round(1 / stoclib.Stable(1, 0).pdf(0), 4))"
ALONE = {"STOCLIB_DEVICE": None, "PYOPENCL_CTX": None, "OCL_ICD_FILENAMES": None}
POCL = Path("/etc/OpenCL/vendors/pocl.icd")


def test_no_driver(tmp_path):
    result = python("-m", "stoclib", "devices", OCL_ICD_VENDORS=tmp_path / "none.icd", **ALONE)
    assert (result.returncode, result.stderr.count("\n")) == (1, 1)
    assert "No usable OpenCL device" in result.stderr
    assert "install" in result.stderr


def test_only_a_broken_driver(needs, tmp_path):
    needs(POCL.exists(), "PoCL")
    broken = {"OCL_ICD_VENDORS": POCL, "POCL_EXTRA_BUILD_FLAGS": "-Dout=;", "XDG_CACHE_HOME": tmp_path}
    result = python("-c", CAUCHY, **broken, **ALONE)
    assert "DeviceError: No usable OpenCL device. Passed over: a kernel does not build" in result.stderr


def test_an_unwritable_cache(tmp_path):
    (tmp_path / "file").touch()  # no folder can be made inside a file, even by root
    result = python("-W", "error", "-c", CAUCHY, XDG_CACHE_HOME=tmp_path / "file", HOME=tmp_path / "file")
    assert (result.stdout, result.stderr) == ("3.1416\n", "")


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system has no fork")
def test_fork():
    script = """
import multiprocessing, stoclib
law = stoclib.Stable(1, 0)
for _ in range(2):  # before the parent's first use, and after it
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            print(round(1 / pool.apply_async(law.pdf, [0]).get(100), 4))
        except stoclib.DeviceError as error:
            print(error)
    law.pdf(0)
"""
    before, after = python("-c", script).stdout.splitlines()
    assert before == "3.1416"
    assert "spawn" in after


def test_what_a_killed_process_leaves_in_the_caches_does_not_matter(tmp_path):
    """pyopencl would wait for the lock, which this script turns into an error."""
    script = f"import pyopencl.cache; pyopencl.cache.CacheLockManager = None; {CAUCHY}"
    assert python("-c", script, XDG_CACHE_HOME=tmp_path).stdout == "3.1416\n"
    for path in (tmp_path / "stoclib").rglob("*"):
        if path.is_file():
            path.write_bytes(path.read_bytes()[:-9])
    result = python("-W", "error", "-c", script, XDG_CACHE_HOME=tmp_path)
    assert (result.stdout, result.stderr) == ("3.1416\n", "")
    assert not list(tmp_path.rglob("*pyopencl-compiler-cache*"))


def test_an_elevated_windows_process_is_told_what_to_do(monkeypatch):
    monkeypatch.setenv("OCL_ICD_FILENAMES", "intelocl64.dll")
    assert "administrator" not in installation.advice()
    windows = SimpleNamespace(shell32=SimpleNamespace(IsUserAnAdmin=lambda: 1))
    monkeypatch.setattr(ctypes, "windll", windows, raising=False)
    monkeypatch.setattr(sys, "platform", "win32")
    assert "does not run as administrator" in installation.advice()
    assert r'reg add HKLM\SOFTWARE\Khronos\OpenCL\Vendors /v "intelocl64.dll"' in installation.advice()


@pytest.mark.parametrize("damage", ["overwritten", "cut short", "an entry"])
def test_a_damaged_cache_of_pytools(tmp_path, damage):
    first = python("-c", CAUCHY, XDG_CACHE_HOME=tmp_path)
    (path,) = (tmp_path / "pytools").glob("*.sqlite")
    if damage == "an entry":
        with closing(sqlite3.connect(path)) as database, database:
            assert database.execute("UPDATE dict SET key_value = x'8005ff'").rowcount
    else:
        path.write_bytes(b"no database" * 500 if damage == "overwritten" else path.read_bytes()[:5000])
    second = python("-c", CAUCHY, XDG_CACHE_HOME=tmp_path)
    assert (second.returncode, second.stdout) == (0, first.stdout), second.stderr
