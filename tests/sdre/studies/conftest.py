import json
import os
from functools import partial

import pytest


@pytest.fixture
def cluster(start, wait_until, tmp_path_factory):
    """A scheduler's address, its folder, and a way to give it a worker."""
    pytest.importorskip("distributed")
    away = tmp_path_factory.mktemp("cluster")
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]

    def dask(*arguments, **variables):
        env = os.environ | {"TMPDIR": str(away)} | variables
        return start("-m", "dask", *arguments, *local, cwd=away, env=env)

    card = away / "scheduler.json"
    dask("scheduler", "--port", "0", "--scheduler-file", card)
    wait_until(lambda: card.exists() and card.read_text().endswith("}"))
    address = json.loads(card.read_text())["address"]
    return address, away, partial(dask, "worker", address, "--no-nanny", "--nthreads", "1")
