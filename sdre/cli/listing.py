"""`sdre list`: the models, solvers, simulation keys and scenarios, from the code itself."""

import inspect
import textwrap

from sdre.files.hints import quote, suggest
from sdre.scenario.nested import ENSEMBLE_OPTIONS, nested_options, simulation_options
from sdre.scenario.options import REQUIRED, Option, options_of
from sdre.scenario.resolving import BUILT_IN
from sdre.scenario.source import NAMED_SECTIONS, shipped_scenarios
from solvers.support.errors import InputError

_WIDTH = 100
_KEY_WIDTH = 28


def listing(topic: str | None) -> str:
    """Everything, one group, or the entries of one name. A scenario by name is shown whole."""
    scenarios = {name: path.read_text("utf-8") for name, path in shipped_scenarios().items()}
    groups: dict[str, dict[str, str]] = {f"{section}s": {} for section in NAMED_SECTIONS}
    for section in NAMED_SECTIONS:
        for name, factory in BUILT_IN[section].items():
            summary = " ".join((inspect.getdoc(factory) or "").partition("\n\n")[0].split())
            keys = _options(options_of(factory))
            groups[f"{section}s"][name] = f"{_wrapped(f'  {name}', summary)}\n{keys}"
    groups["simulation"] = {"simulation": _options(simulation_options())} | {
        name: f"  {name}, as keys\n{_options(inner)}" for name, inner in nested_options().items()
    }
    groups["ensemble"] = {"ensemble": _options(ENSEMBLE_OPTIONS)}
    groups["scenarios"] = {
        name: _wrapped(f"  {name}", text.partition("\n")[0].removeprefix("# "))
        for name, text in scenarios.items()
    }
    if topic is None or topic in groups:
        return "\n\n".join(
            "\n".join([title.upper(), *entries.values()])
            for title, entries in groups.items()
            if topic in (None, title)
        )
    found = [group[topic] for key, group in groups.items() if topic in group and key != "scenarios"]
    if topic in scenarios:
        # As comments, so that the output can be saved as a scenario of one's own.
        notes = [textwrap.indent(entry, "#") for entry in found]
        found = [scenarios[topic].rstrip(), *notes]
    if not found:
        names = dict.fromkeys([*groups, *(name for group in groups.values() for name in group)])
        raise InputError(f"nothing is called {quote(topic)}; {suggest(topic, names)}")
    return "\n\n".join(found)


def _options(options: dict[str, Option]) -> str:
    lines = []
    for name, option in options.items():
        if option.default is REQUIRED:
            name += " (required)"
        elif option.default is not None:
            is_text = isinstance(option.default, str)
            name += f": {option.default if is_text else quote(option.default)}"
        lines.append(_wrapped(f"    {name}", option.description))
    return "\n".join(lines)


def _wrapped(key: str, text: str) -> str:
    first, rest = f"{key} ".ljust(_KEY_WIDTH), " " * _KEY_WIDTH
    text = text.replace("`", "")
    return textwrap.fill(text, _WIDTH, initial_indent=first, subsequent_indent=rest) or key
