"""The public names, their arguments and the command's flags, as plain data.

At a release, `python tests/surface.py` prints the snapshot to keep in `tests/released/`.
"""

import argparse
import inspect
import json

import bnbcp_ppl as bnbcp
from bnbcp_ppl import cli, report


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    plain = str | int | float | None
    return [
        [
            p.name,
            p.kind.name,
            p.default
            if isinstance(p.default, plain)
            else "required"
            if p.default is p.empty
            else "...",
        ]
        for p in parameters
    ]


def signatures():
    found = {name: getattr(bnbcp, name) for name in bnbcp.__all__}
    found |= {f"report.{name}": getattr(report, name) for name in report.__all__}
    for name, owner in list(found.items()):
        for base in inspect.getmro(owner) if inspect.isclass(owner) else ():
            if base.__module__.startswith("bnbcp_ppl"):
                found |= {f"{name}.{m}": getattr(owner, m) for m in vars(base) if m[0] != "_"}
    del found["Fit"], found["FitWarning"]  # users make neither
    return {name: arguments(each) if callable(each) else [] for name, each in found.items()}


def flags():
    (commands,) = (a for a in cli._parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"{name} {flag}": [
            str(action.nargs),
            action.default,
            action.required,
            *(action.choices or ()),
        ]
        for name, parser in commands.choices.items()
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }


if __name__ == "__main__":
    entries = sorted((signatures() | flags()).items())
    print("{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in entries) + "\n}")
