"""Write docs/api.md from the docstrings. Run `python docs/build_api.py` after changing one."""

import inspect
import operator
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import eivjax

PAGE = Path(__file__).with_name("api.md")
HEADER = """# API reference

Every name is in the `eivjax` namespace. Models and results are immutable pytrees; a model's
`replace(**changes)` returns a checked copy. In shapes, `T` counts samples, `n` states, `r` inputs,
`m` outputs and `q` disturbances.

`python docs/build_api.py` writes this page from the docstrings."""
TOPICS = {
    "Models": "StateSpace DifferenceEquation ContinuousStateSpace Noise Weights Gaussian as_system",
    "Nonlinear systems": "Nonlinear ContinuousNonlinear",
    "Sensor terms": "Offset Drift Coloured Cycle",
    "Estimation": "filter smooth log_likelihood sample Estimate steady_state SteadyState",
    "Prediction": "predict forecast Prediction",
    "Live data": "start step FilterState",
    "Simulation": "simulate Simulation",
    "Time stamps": "align discretize",
    "Learning": "fit_noise fit positive bounded Fit identifiability",
    "Identification": "identify Identification",
    "Diagnostics": "diagnose diagnostics.Diagnosis fault_scores diagnostics.FaultScores",
    "Plots": " ".join(f"plot.{name}" for name in eivjax.plot.__all__),
    "Riccati equations": "solve_dare solve_care",
    "Warnings": "DataWarning",
}
_SECTION = re.compile(r"^(Args|Attributes|Returns|Raises|Examples?|References?):\n", re.MULTILINE)


def render() -> str:
    """The whole page."""
    topics = {topic: names.split() for topic, names in TOPICS.items()}
    listed = {name.split(".")[0] for names in topics.values() for name in names}
    if missing := set(eivjax.__all__) - listed:
        raise LookupError(f"{sorted(missing)} are public. Add them to TOPICS in {__file__}.")
    contents = ["| Topic | Names |", "|---|---|"]
    contents += [f"| {topic} | {', '.join(map(_link, names))} |" for topic, names in topics.items()]
    blocks = [HEADER, "\n".join(contents)]
    for topic, names in topics.items():
        blocks.append(f"## {topic}")
        for name in names:
            blocks += _entry(name, operator.attrgetter(name)(eivjax))
    return "\n\n".join(blocks) + "\n"


def _link(name: str) -> str:
    # A heading that repeats another's anchor, as `Fit` does `fit`, gets a number appended.
    anchors = [other.lower() for names in TOPICS.values() for other in names.split()]
    repeats = name[0].isupper() and anchors.count(name.lower()) > 1
    return f"[`{name}`](#{name.lower().replace('.', '')}{'-1' * repeats})"


def _entry(name: str, item: Any) -> Iterator[str]:
    yield f"### `{name}`"
    docstring = inspect.getdoc(item) or ""
    # Users construct neither results nor warnings.
    if "\nAttributes:" not in docstring and not name.endswith("Warning"):
        yield f"```text\n{_signature(name, item)}\n```"
    yield from _markdown(docstring)
    if inspect.isclass(item):
        yield from _members(name, item)


def _members(name: str, cls: type) -> Iterator[str]:
    """Properties as a list, then methods; not those that every type has from the base class."""
    owners = [base for base in cls.__mro__[-2::-1] if base.__name__ != "Struct"]
    members = {key: value for base in owners for key, value in vars(base).items() if key[0] != "_"}
    properties = [
        f"- `{key}`: {_one_line(value.__doc__ or '')}"
        for key, value in members.items()
        if isinstance(value, property)
    ]
    if properties:
        yield from ("**Properties**", "\n".join(properties))
    for key, value in members.items():
        if inspect.isfunction(value):
            yield f"#### `{_signature(f'{name}.{key}', value)}`"
            yield from _markdown(inspect.getdoc(value) or "")


def _signature(name: str, item: Any) -> str:
    """The call without its annotations."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(item).parameters.values()
        if parameter.name != "self"
    ]
    call = f"{name}{inspect.Signature(parameters)}"
    return textwrap.fill(call, 96, subsequent_indent=" " * (len(name) + 1))


def _markdown(docstring: str) -> Iterator[str]:
    """The blocks of a Google-style docstring."""
    description, *sections = _SECTION.split(docstring)
    yield description.strip()
    for title, indented in zip(sections[::2], sections[1::2], strict=True):
        body = textwrap.dedent(indented).strip()
        items = [_one_line(item) for item in re.split(r"\n(?=\S)", body)]
        if title.startswith("Example"):
            yield f"```pycon\n{body}\n```"
        elif title == "Returns":
            yield f"**Returns** {_one_line(body)}"
        elif title.startswith("Reference"):
            yield from (f"**{title}**", "\n".join(f"- {item}" for item in items))
        else:
            yield "**Arguments**" if title == "Args" else f"**{title}**"
            yield "\n".join("- `{}`: {}".format(*item.split(": ", 1)) for item in items)


def _one_line(text: str) -> str:
    return " ".join(text.split())


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
