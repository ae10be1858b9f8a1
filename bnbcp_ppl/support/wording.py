"""Messages: users' names and labels in them, and the line at which a warning points."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Mapping, Sequence, Sized
from importlib import import_module
from types import ModuleType


def suggest(wanted: object, choices: Iterable[object]) -> str:
    """A sentence that names the choices nearest to `wanted`, or the first few if none is near."""
    by_text = {str(choice).casefold(): str(choice) for choice in choices}
    text = str(wanted).casefold()
    nearest = difflib.get_close_matches(text, by_text, n=3)
    nearest += [choice for choice in by_text if text in choice and choice not in nearest][:2]
    if nearest:
        return f"Did you mean {' or '.join(repr(by_text[choice]) for choice in nearest)}?"
    first = ", ".join(repr(choice) for choice in list(by_text.values())[:8])
    return f"Choose from {first}{', ...' if len(by_text) > 8 else ''}."


def printable(label: object) -> str:
    """A label as text that a terminal shows rather than obeys."""
    return "".join(
        character if character.isprintable() else character.encode("unicode_escape").decode()
        for character in str(label)
    )


def shown(value: object) -> str:
    """A value from the user's data: quoted, harmless to a terminal and not too long."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(values: Sequence[object]) -> str:
    return ", ".join(map(shown, values[:8])) + (", ..." if len(values) > 8 else "")


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def layout(labels: Mapping[str, Sized]) -> str:
    return " x ".join(f"{len(index):,} {printable(mode)}" for mode, index in labels.items())


def tell(message: str | Warning, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the first caller outside this package."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("bnbcp_ppl."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def optional_import(name: str, purpose: str, package: str | None = None) -> ModuleType:
    try:
        return import_module(name)
    except ImportError as error:
        package = package or name.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}, which could not be imported ({error}). "
            f"Install it with `pip install {package}`."
        ) from error
