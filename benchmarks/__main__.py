"""Run the speed benchmark, and regenerate the tables and the chart in `docs/`.

python -m benchmarks             # measure with the installed JAX, on its default device
python -m benchmarks --report    # only redraw, from the stored results
"""

import argparse
import importlib.metadata
import json
import os
import platform
import re
from pathlib import Path

import jax

from benchmarks import engine, first_calls, gaps, live, report
from benchmarks.speed import measure
from benchmarks.workloads import WORKLOADS

RESULTS = Path(__file__).parent / "results"
PACKAGES = ("jax", "dynamax", "statsmodels", "cuthbert", "kalman-py")


def hardware() -> str:
    """The device, in a few words."""
    device, description = jax.devices()[0], Path("/proc/cpuinfo")
    if device.platform != "cpu":
        return device.device_kind
    found = description.exists() and re.search(r"model name\s*: (.*)", description.read_text())
    return f"{os.cpu_count()} cores of {found[1] if found else platform.machine()}"


def main() -> None:
    """Each series of JAX keeps its latest results for each kind of device."""
    parser = argparse.ArgumentParser(description="Time eivjax beside its peers.")
    parser.add_argument("--report", action="store_true", help="redraw without measuring")
    if not parser.parse_args().report:
        jax.config.update("jax_enable_x64", True)
        jax.config.update("jax_enable_compilation_cache", False)
        versions = {name: importlib.metadata.version(name) for name in PACKAGES}
        run = {"hardware": hardware(), "versions": versions | {"python": platform.python_version()}}
        rows = {}
        for work in WORKLOADS:
            rows[work.name] = measure(work)
            print(work.name, rows[work.name], flush=True)
        run |= {"rows": rows, "gaps": gaps.measure(), "live": live.measure()}
        run |= {"engine": engine.measure(), "first_calls": first_calls.measure()}
        series = ".".join(jax.__version__.split(".")[:2])
        RESULTS.mkdir(exist_ok=True)
        text = json.dumps(run, indent=1, ensure_ascii=False)
        (RESULTS / f"{jax.default_backend()}-jax-{series}.json").write_text(text + "\n", "utf-8")
    report.write([json.loads(path.read_text("utf-8")) for path in sorted(RESULTS.glob("*.json"))])


if __name__ == "__main__":
    main()
