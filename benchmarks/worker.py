"""Run one workload, and print its record as the last line."""

import importlib
import json
import re
import resource
import sys
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import timing
from sdre import RiccatiError


def main() -> None:
    quick, name, *arguments = json.loads(sys.argv[1])
    if quick:
        timing.BUDGET_SECONDS = 0.05
    module, function = name.split(":")
    try:
        record = getattr(importlib.import_module(module), function)(*arguments)
    except RiccatiError as error:
        record = {"failure": "refused", "cause": str(error)}
    record = {key: _short(value) for key, value in record.items() if key != "history"}
    print("\n" + json.dumps(record | {"peak": _peak()}, default=_plain))


def _peak() -> int:
    """The most resident bytes. Linux's `ru_maxrss` would include those of the parent."""
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    if found:
        return int(found[1]) * 1024
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def _short(value: Any) -> Any:
    return float(f"{value:.12g}") if isinstance(value, float) else value


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


if __name__ == "__main__":
    main()
