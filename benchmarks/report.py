"""Turn measured runs into the tables of `docs/speed.md` and its chart."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.workloads import WORKLOADS

DOCS = Path(__file__).parents[1] / "docs"
_GENERATED = re.compile(r"(<!-- generated -->\n).*(<!-- end of generated -->)", re.DOTALL)


def write(runs: list[dict[str, Any]]) -> None:
    """Rewrite the generated part of the page, and the chart."""
    page, tables = DOCS / "speed.md", "\n".join(map(_section, runs))
    text = _GENERATED.sub(lambda parts: parts[1] + tables + parts[2], page.read_text("utf-8"))
    page.write_text(text, "utf-8")
    _chart(runs).savefig(DOCS / "speed.png", dpi=110)


def _lead(row: dict[str, Any]) -> tuple[str, float]:
    times = row["nanoseconds"]
    peer = min(times.keys() - {"eivjax", "float32"}, key=times.get)
    return peer, times[peer] / times["eivjax"]


def _section(run: dict[str, Any]) -> str:
    versions = ", ".join(f"{name} {version}" for name, version in run["versions"].items())
    tables = (table(run) for table in (_first_calls, _warm_calls, _gaps, _engine, _live))
    title = f"### JAX {run['versions']['jax']} on {run['hardware']}\n"
    return "\n".join([title, f"With {versions}.\n", *tables])


def _table(header: list[str], rows: list[list[str]]) -> str:
    lines = [f"| {' | '.join(cells)} |\n" for cells in (header, *rows)]
    return "".join([lines[0], "|---|" + "--:|" * (len(header) - 1) + "\n", *lines[1:]])


def _first_calls(run: dict[str, Any]) -> str:
    rows = [
        [name, f"{own:.2f}", f"{peer:.2f}", f"{own / peer:.2f}"]
        for name, (own, peer) in run["first_calls"].items()
    ]
    return _table(["First calls, seconds", "eivjax", "dynamax's first", "Ratio"], rows)


def _warm_calls(run: dict[str, Any]) -> str:
    def cells(name: str, row: dict[str, Any]) -> list[str]:
        times, first, (peer, lead) = row["nanoseconds"], row["first_call"], _lead(row)
        return [
            name,
            f"{times['eivjax']:,.0f}",
            f"{peer.split(',')[0]} {times[peer]:,.0f}",
            f"**{lead:.1f}**",
            f"{times['float32']:,.0f}",
            f"{first['eivjax']:.1f} s",
            f"{first['dynamax']:.1f} s" if "dynamax" in first else "",
        ]

    header = ["Warm calls, ns per sample", "eivjax", "Fastest peer", "Times faster", "float32"]
    return _table(
        [*header, "First call", "dynamax's"], [cells(*row) for row in run["rows"].items()]
    )


def _gaps(run: dict[str, Any]) -> str:
    complete = next(iter(run["gaps"].values()))
    rows = [
        [name, *(f"{time:,.0f} ({time / complete[task]:.1f})" for task, time in times.items())]
        for name, times in run["gaps"].items()
    ]
    return _table(["Gaps, ns per sample (times the complete record)", *complete], rows)


def _engine(run: dict[str, Any]) -> str:
    rows = [[name, f"{ratio:.1f}"] for name, ratio in run["engine"].items()]
    return _table(["Other warm calls", "Ratio of the times"], rows)


def _live(run: dict[str, Any]) -> str:
    least = next(iter(run["live"].values()))
    rows = [[name, f"{time:.0f}", f"{time / least:.1f}"] for name, time in run["live"].items()]
    return _table(["One live sample", "µs", "Ratio"], rows)


def _chart(runs: list[dict[str, Any]]) -> Figure:
    figure = Figure(figsize=(8, 5.5), layout="constrained")
    ax, rows, height = figure.subplots(), np.arange(len(WORKLOADS)), 0.8 / len(runs)
    for index, run in enumerate(runs):
        leads = np.array([_lead(run["rows"][work.name])[1] for work in WORKLOADS])
        label = f"JAX {run['versions']['jax']}, {run['hardware']}"
        bars = ax.barh(rows + index * height, leads - 1, height, left=1, label=label)
        ax.bar_label(bars, [f"{lead:.1f}" for lead in leads], padding=2, fontsize=8)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set_yticks(rows + 0.4 - height / 2, [work.name.replace("`", "") for work in WORKLOADS])
    ax.set(xscale="log", xlabel="times faster than the fastest peer, warm, in float64")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.margins(x=0.1)
    ax.invert_yaxis()
    ax.legend(loc="lower right")
    return figure
