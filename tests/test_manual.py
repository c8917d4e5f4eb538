"""The README and the manual: their examples run, their links resolve, and the API page is current.

The API page's examples are the doctests, and are fenced as `pycon` so that they run only there.
Examples that need a library which the tests do not install are fenced as `py`, and do not run.
"""

import re
import runpy
from pathlib import Path

import jax
import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
PAGES = {
    page.relative_to(ROOT).as_posix(): page.read_text(encoding="utf-8")
    for page in sorted([*ROOT.glob("README.md"), *ROOT.glob("docs/*.md")])
}
EXAMPLE = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)
LINK = re.compile(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)")


@pytest.fixture
def new_session(tmp_path, monkeypatch):
    """JAX's default precision, which a page may change, an empty folder, and no windows."""
    pytest.importorskip("matplotlib").use("agg")
    monkeypatch.chdir(tmp_path)
    enabled = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", enabled)
    pytest.importorskip("matplotlib.pyplot").close("all")


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page, text in PAGES.items() if EXAMPLE.search(text)])
def test_examples_run_in_order(page, new_session):
    text, namespace = PAGES[page], {"__name__": "__main__"}
    for example in EXAMPLE.finditer(text):
        lines_above = "\n" * text.count("\n", 0, example.start(1))  # so tracebacks show the page
        exec(compile(lines_above + example[1], ROOT / page, "exec"), namespace)
    if page == "README.md":
        assert_the_input_error_falls_to_a_third(**namespace)


def assert_the_input_error_falls_to_a_third(eiv, system, run, u, y, estimate, **_):
    plain = eiv.smooth(system, eiv.fit_noise(system, u, y).noise, u, y)
    errors = [np.sqrt(np.mean(np.square(own.u - run.u))) for own in (plain, estimate)]
    print(f"The input misses by {errors[0]:.3f}, and with its own model by {errors[1]:.3f}")
    assert errors[1] < errors[0] / 3


def anchors(page):
    """The link targets that GitHub makes of the headings."""
    prose = re.sub(r"^```.*?^```$", "", PAGES[page], flags=re.MULTILINE | re.DOTALL)
    headings = re.findall(r"^#+ (.*)$", prose, re.MULTILINE)
    names = [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]
    return {f"{name}-{k}" if k else name for name in names for k in range(names.count(name))}


@pytest.mark.parametrize("page", PAGES)
def test_links_resolve(page):
    for path, anchor in LINK.findall(EXAMPLE.sub("", PAGES[page])):
        target = ((ROOT / page).parent / path if path else ROOT / page).resolve()
        assert target.exists(), path
        if anchor:
            assert anchor in anchors(target.relative_to(ROOT.resolve()).as_posix())


def test_api_page_is_current():
    rendered = runpy.run_path(str(ROOT / "docs" / "build_api.py"))["render"]()
    assert PAGES["docs/api.md"] == rendered, "run python docs/build_api.py"
