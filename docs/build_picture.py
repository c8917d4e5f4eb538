"""Run the README's examples and draw the last: `python docs/build_picture.py`."""

import re
from pathlib import Path

import eivjax as eiv

DOCS = Path(__file__).parent

if __name__ == "__main__":
    names: dict = {}
    readme = (DOCS.parent / "README.md").read_text(encoding="utf-8")
    exec("".join(re.findall(r"```python\n(.*?)```", readme, re.DOTALL)), names)
    estimate, u, y, run = (names[name] for name in ("estimate", "u", "y", "run"))
    axes = eiv.plot.signals(estimate, u, y, truth=run, rows=slice(60, 200))
    axes[0].figure.savefig(DOCS / "example.png", dpi=100)
