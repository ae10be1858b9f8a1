"""Users' names and labels in messages."""

import difflib
from collections.abc import Iterable, Mapping, Sized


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


def layout(labels: Mapping[str, Sized]) -> str:
    return " x ".join(f"{len(index):,} {printable(mode)}" for mode, index in labels.items())
