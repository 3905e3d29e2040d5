"""Lets the same tests run under mpirun."""

import gc
import io
import sys
from collections import defaultdict
from itertools import count

from mpi4py import MPI

import dolfinx
import ffcx.naming
import pytest

COMM = MPI.COMM_WORLD


@pytest.fixture(scope="session", autouse=True)
def forms_are_loaded_once():
    """DOLFINx loads each form from disk again, rank 0 first, which is much of a small solve."""
    load, loaded = dolfinx.jit.ffcx_jit, {}

    def remembered(comm, form, *arguments, **options):
        key = ffcx.naming.compute_signature([form], repr((arguments, options)))
        if comm.allreduce(key not in loaded):
            loaded[key] = load(comm, form, *arguments, **options)
        return loaded[key]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dolfinx.jit, "ffcx_jit", remembered)
        yield


def pytest_collection_modifyitems(items):
    if COMM.size > 1:
        items[:] = [item for item in items if not item.get_closest_marker("serial")]
    if COMM.size > 2:
        cases = defaultdict(count)
        items[:] = [
            item
            for item in items
            if not item.get_closest_marker("sampled") or next(cases[item.originalname]) % 5 == 0
        ]


def pytest_collection_finish():
    # Each refused solve collects garbage, and would walk through all that the tests import.
    gc.collect()
    gc.freeze()


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    if COMM.rank > 0:
        config.pluginmanager.get_plugin("terminalreporter")._tw._file = io.StringIO()


def pytest_runtest_logreport(report):
    # The other ranks would wait for ever in the next collective call.
    if report.failed and COMM.size > 1:
        print(
            f"\nrank {COMM.rank}: {report.nodeid}\n{report.longreprtext}",
            file=sys.__stderr__,
            flush=True,
        )
        COMM.Abort(1)


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that all ranks share."""
    return COMM.bcast(tmp_path)
