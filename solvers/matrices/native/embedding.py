"""The small Riccati solver as C text of fixed sizes, for a program that runs without Python."""

import re
from pathlib import Path
from typing import NamedTuple

FOLDER = Path(__file__).with_name("riccati")
# Each part uses those before it.
PARTS = ("matrices", "newton", "start", "solve", "hold")


class RiccatiSource(NamedTuple):
    """The `types` for a header, and the static `functions` for the source file that includes it."""

    types: str
    functions: str


def riccati_source(prefix: str, states: int, inputs: int, single: bool = False) -> RiccatiSource:
    """The solver for these sizes, with `prefix` for the word "riccati" in every name.

    Macros and constants take the prefix in capitals. Solvers whose prefixes differ in more than
    case can share a file.
    """
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", prefix) or min(states, inputs) < 1:
        raise ValueError("the solver needs a C name as its prefix, a state and an input")

    def renamed(text: str) -> str:
        names = {"riccati_": f"{prefix}_", "RICCATI_": f"{prefix.upper()}_"}
        return re.sub(r"\b(riccati|RICCATI)_", lambda found: names[found[0]], text)

    settings = {"SINGLE": int(single), "STATES": states, "INPUTS": inputs}
    defined = "".join(f"#define RICCATI_{name} {value}\n" for name, value in settings.items())
    types, *parts = ((FOLDER / f"{name}.h").read_text("ascii") for name in ("state", *PARTS))
    return RiccatiSource(renamed(f"{defined}\n{types}"), renamed("\n".join(parts)))
