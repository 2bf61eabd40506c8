"""Write api.md from the docstrings. Run `make docs` after changing one."""

import ast
import inspect
import re
import textwrap
from pathlib import Path

import jaxctrl as jc

PAGE = Path(__file__).with_name("api.md")
SECTIONS = {
    "_systems": "Systems",
    "_response": "Evaluating G(s)",
    "_analysis": "Analysis",
    "_linalg": "Decompositions",
    "_equations": "Matrix equations",
    "_reduction": "Reduction",
    "_synthesis": "Design",
    "_tuning": "Tuning",
    "goals": "Goals",
    "_io": "Files and converters",
    "plot": "Figures",
    "examples": "Generated models",
    "_core": "Failure",
}


def definition(thing):
    return ast.parse(textwrap.dedent(inspect.getsource(thing))).body[0]


def fields(kind):
    nodes = [node for node in definition(kind).body if isinstance(node, ast.AnnAssign)]
    return [node.target.id for node in nodes if not node.target.id.startswith("_")]


def signature(thing):
    """The parameters as they are written, without their annotations."""
    node = definition(thing)
    if isinstance(node, ast.ClassDef):
        node = next((x for x in node.body if getattr(x, "name", "") == "__init__"), None)
        if node is None:
            if issubclass(thing, int):
                return ""
            plain = [
                x.replace(annotation=x.empty) for x in inspect.signature(thing).parameters.values()
            ]
            return str(inspect.Signature(plain))
        node.args.args.pop(0)
    for argument in ast.walk(node.args):
        if isinstance(argument, ast.arg):
            argument.annotation = None
    return f"({ast.unparse(node.args)})"


def entry(name, thing):
    text = re.sub(
        r"(?ms)^>>>.*?(?=\n\n|\Z)",
        lambda match: f"```pycon\n{match[0]}\n```",
        inspect.getdoc(thing),
    )
    parts = [f"### `{name}{signature(thing)}`", text]
    result = getattr(thing, "__annotations__", {}).get("return")
    if getattr(result, "__module__", "").startswith("jaxctrl") and result.__name__ not in (
        *jc.__all__,
    ):
        listed = ", ".join(f"`.{field}`" for field in fields(result))
        parts.append(f"**Result:** {listed}. {inspect.getdoc(result)}")
    if thing is jc.Status:
        parts.append(", ".join(f"`{code.name}` = {code.value}" for code in thing))
    return "\n\n".join(parts)


def page():
    sections = {title: [] for title in SECTIONS.values()}
    for prefix, module in (
        ("", jc),
        ("goals.", jc.goals),
        ("plot.", jc.plot),
        ("examples.", jc.examples),
    ):
        for name in module.__all__:
            thing = getattr(module, name)
            if inspect.isfunction(thing) or inspect.isclass(thing):
                package = prefix[:-1] or thing.__module__.split(".")[1]
                sections[SECTIONS[package]].append(entry(prefix + name, thing))
    parts = [
        "# API reference",
        "Built from the docstrings by `make docs`. Every name is under `jaxctrl`.",
    ]
    for title, entries in sections.items():
        parts += [f"## {title}", *entries]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
