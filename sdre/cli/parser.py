"""The commands and their flags. Nothing heavy is imported here, so that `--help` is instant."""

import argparse
from collections.abc import Sequence
from typing import Any, NoReturn

from sdre import __version__
from sdre.cli.report import BAD_INPUT
from sdre.files.hints import suggest
from sdre.files.tables import as_text

_ARGUMENTS: dict[str, dict[str, Any]] = {
    "scenario": {"metavar": "SCENARIO", "help": "a YAML file, or the name of a shipped scenario"},
    "folder": {"metavar": "DIR", "help": "the folder of a saved run"},
    "name": {"metavar": "NAME", "help": "the name of the two files, without an ending"},
    "topic": {
        "metavar": "TOPIC",
        "nargs": "?",
        "help": "models, solvers, simulation, ensemble or scenarios; or the name of one of them",
    },
    "--set": {
        "metavar": "KEY=VALUE",
        "action": "append",
        "default": [],
        "help": "change a key of the scenario, as in model.n=2000; may be repeated",
    },
    "--solvers": {"metavar": "A,B,...", "help": "the backends to compare (default: all)"},
    "--sizes": {"metavar": "N,N,...", "help": "values for the plant's n, agents or size"},
    "--grid": {
        "metavar": "KEY=A,B,...",
        "action": "append",
        "default": [],
        "help": "the values that a key takes; repeat it to run every combination",
    },
    "--random": {
        "metavar": "NAME=LOW:HIGH",
        "action": "append",
        "default": [],
        "help": "draw a state or a parameter from this range; may be repeated",
    },
    "--runs": {"metavar": "N", "type": int, "help": "the number of random draws (default: 200)"},
    "--seed": {"metavar": "N", "type": int, "help": "the seed of the draws (default: 0)"},
    "--seeds": {"metavar": "N", "type": int, "help": "repeat each case with the seeds 0 to N-1"},
    "--workers": {"metavar": "N", "type": int, "help": "local processes (default: one a core)"},
    "--scheduler": {"metavar": "ADDRESS", "help": "run on the Dask cluster at this address"},
    "--out": {"metavar": "DIR", "help": "the folder to write to (default: under runs/)"},
    "--overwrite": {"action": "store_true", "help": "replace earlier output in the --out folder"},
    "--checkpoint": {
        "metavar": "SECONDS",
        "type": float,
        "help": "the time between checkpoints (default: 60; 0 for none)",
    },
    "--resume": {"action": "store_true", "help": "go on from the checkpoint of a stopped run"},
    "--name": {"metavar": "NAME", "help": "the start of every name in C (default: the scenario's)"},
    "--precision": {"choices": ["double", "single"], "default": "double", "help": "of the C"},
    "--json": {"action": "store_true", "help": "print only JSON on standard output"},
    "--no-plots": {"action": "store_false", "dest": "plots", "help": "draw no plots"},
    "--animate": {"action": "store_true", "help": "write a GIF of the state too"},
    "--verbose": {
        "action": "count",
        "default": 0,
        "help": "show the choice of a backend; given twice, every solve and iteration",
    },
}
# Where a flag takes another form in one command.
_VARIANTS: dict[tuple[str, str], dict[str, Any]] = {
    ("ensemble", "--grid"): {
        "metavar": "NAME=LOW:HIGH:COUNT",
        "help": "evenly spaced values of a state or a parameter; give two for a map",
    },
}
COMMAND_LINES = {
    "run": (
        "simulate a scenario, print its costs and save the run",
        "scenario --set --out --overwrite --checkpoint --resume --json --no-plots --animate "
        "--verbose",
    ),
    "check": ("validate a scenario without simulating it", "scenario --set --json"),
    "list": ("show the models, solvers and scenarios, with their options", "topic"),
    "new": ("write a plant file and a scenario to start from", "name"),
    "plot": ("redraw a saved run", "folder --animate"),
    "structure": (
        "measure the structure of X, to see how a plant will scale",
        "scenario --set --out --overwrite --json --no-plots",
    ),
    "export": (
        "write a scenario's controller as C, with an example and a self-test",
        "scenario --set --out --overwrite --name --precision --json",
    ),
    "compare": (
        "tabulate time and cost over backends and sizes",
        "scenario --solvers --sizes --set --out --overwrite --json --no-plots",
    ),
    "sweep": (
        "run a grid of values or of seeds; start it again to resume",
        "scenario --grid --seeds --set --workers --scheduler --out --json --no-plots",
    ),
    "ensemble": (
        "run many starts and plant parameters, and draw the region of attraction",
        "scenario --grid --random --runs --seed --set --workers --scheduler --out --overwrite "
        "--json --no-plots",
    ),
}


class _Parser(argparse.ArgumentParser):
    """Reports an error in one line, without the usage text."""

    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"sdre: error: {as_text(message)}\n")


def parse_arguments(words: Sequence[str]) -> argparse.Namespace:
    """The command and its flags. A mistake exits with one line that has the nearest right word."""
    parser = _Parser(
        prog="sdre",
        description="Closed-loop control by State-Dependent Riccati Equations. "
        "Try: sdre run allen_cahn",
        epilog="Exit status: 0 done, 1 numerical failure, 2 bad input, 128 + N signal N.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"sdre {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, (purpose, arguments) in COMMAND_LINES.items():
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        for argument in arguments.split():
            variant = _VARIANTS.get((name, argument), {})
            command.add_argument(argument, **_ARGUMENTS[argument] | variant)

    if words and not words[0].startswith("-") and words[0] not in COMMAND_LINES:
        parser.error(f"unknown command {words[0]!r}; {suggest(words[0], COMMAND_LINES)}")
    options, unknown = parser.parse_known_args(words)
    if options.command is None and not unknown:
        parser.print_help()
        parser.exit(BAD_INPUT)
    if unknown:
        word = unknown[0].partition("=")[0]
        if options.command and word.startswith("-"):
            flags = [flag for flag in COMMAND_LINES[options.command][1].split() if "--" in flag]
            parser.error(f"{options.command} has no flag {word}; {suggest(word, flags)}")
        advice = "; give each KEY=VALUE its own --set or --grid" if "=" in unknown[0] else ""
        parser.error(f"unexpected argument {unknown[0]!r}{advice}")
    if getattr(options, "out", None) == "":
        parser.error("--out is empty; name a folder")
    if getattr(options, "overwrite", False) and options.out is None:
        parser.error("--overwrite needs --out; without it, a new folder is made each time")
    return options
