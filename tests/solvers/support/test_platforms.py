"""What other systems do, played on this one."""

import ctypes
import os
import sys
from types import SimpleNamespace

import pytest

import sdre
from solvers.support import memory, threads


@pytest.fixture
def unknown_memory(monkeypatch):
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setattr(memory, "CONTAINER_LIMITS", ())
    memory.total_memory.cache_clear()
    yield
    memory.total_memory.cache_clear()


def test_unknown_memory_is_not_taken_for_plenty(unknown_memory, monkeypatch):
    monkeypatch.setattr(sys, "platform", "other")
    with pytest.raises(sdre.InputError, match="does not say"):
        memory.require_memory(20e9, "this", "do less")


def test_windows_is_asked_for_its_memory(unknown_memory, monkeypatch):
    def ask(status):
        assert status[0] == ctypes.sizeof(status) == 64
        status[1] = 123 * 2**30
        return 1

    windll = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=ask))
    monkeypatch.setattr(ctypes, "windll", windll, raising=False)
    monkeypatch.setattr(sys, "platform", "win32")
    assert memory.total_memory() == 123 * 2**30


@pytest.mark.parametrize(("limit", "expected"), [("", 6), ("2", 2), ("3,1", 3), ("0", 6), ("9", 6)])
def test_a_blas_that_does_not_show_itself_leaves_us_the_cores(monkeypatch, limit, expected):
    hidden = threads.ThreadpoolController().select(user_api="none")
    monkeypatch.setattr(threads, "_blas", lambda: hidden)
    monkeypatch.setattr(threads, "available_cores", lambda: 6)
    monkeypatch.delenv("VECLIB_MAXIMUM_THREADS", raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", limit)
    assert threads.available_threads() == expected


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere, NumPy may use Accelerate")
def test_threadpoolctl_finds_the_blas_of_numpys_wheel():
    assert threads.ThreadpoolController().select(user_api="blas").info()
