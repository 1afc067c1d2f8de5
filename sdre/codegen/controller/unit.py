"""A controller as one header and one source file."""

import json
import re
from importlib.resources import files
from string import Template

import numpy as np

from sdre.codegen.controller.definitions import Definitions
from sdre.codegen.controller.options import Options
from sdre.codegen.controller.refusals import refuse_feedback
from sdre.codegen.tracing.plant import TracedPlant
from sdre.codegen.writing.source import CSource
from sdre.controller.feedback import Feedback
from solvers.matrices.native.embedding import riccati_source


class Unit:
    """The C of a feedback. More may be added to `source`, which can then call its static functions.

    Parameters
    ----------
    defaults
        What ``NAME_init`` sets. Without them the options are zero, and a host must set them.

    Attributes
    ----------
    header : str
    source : CSource
        Its text must follow the header.
    traced : TracedPlant
    """

    def __init__(
        self,
        feedback: Feedback,
        name: str = "demo",
        precision: str = "double",
        defaults: Options | None = None,
    ) -> None:
        self.source = source = CSource(name, precision)
        refuse_feedback(feedback)
        self.feedback, plant, rest = feedback, feedback.plant, feedback.reference.rest
        self.traced = TracedPlant(plant, [] if rest is None else [rest.y])
        sizes = {"regulator": (plant.size + feedback.integrals, plant.inputs)}
        if feedback.estimator:
            sizes["filter"] = plant.size, feedback.measurements
        solvers = [riccati_source(f"{name}_{k}", *v, source.is_single) for k, v in sizes.items()]

        self.add_part("basics.h")
        for solver in solvers:
            source.add_text(solver.functions)
        macros = Definitions(source, feedback, self.traced).macros
        source.add_text(self._defaults(defaults))
        parts = {
            "least_squares.h allocation.h reference.h regulator.h": True,
            "hold.h": feedback.design.discrete,
            "prediction.h": feedback.estimator or feedback.design.delay,
            "observer.h": feedback.estimator,
            "integral.h": feedback.integral,
            "sampling.h interface.c": True,
        }
        for part in " ".join(names for names, is_needed in parts.items() if is_needed).split():
            self.add_part(part)
        self.header = self.filled(
            _part("interface.h"),
            signals=self._signals(),
            sizes="".join(self._macro(*each) for each in macros.items()),
            types="\n".join([*(each.types for each in solvers), self.filled(_part("state.h"))]),
        )

    def add_part(self, part: str, **fields: object) -> None:
        """Add a file of c/ to the source."""
        self.source.add_text(self.filled(_part(part), **fields))

    def filled(self, template: str, **fields: object) -> str:
        """A template with this unit's name for "demo", and then the fields for their $names."""
        names = {"demo": self.source.prefix, "DEMO": self.source.prefix.upper()}
        renamed = re.sub(r"\b(demo|DEMO)(?=[_.])", lambda found: names[found[0]], template)
        return Template(renamed).substitute(fields)

    def _macro(self, name: str, value: int | float) -> str:
        text = self.source.literal(value) if isinstance(value, float) else int(value)
        return f"#define {self.source.prefix.upper()}_{name} {text}\n"

    def _defaults(self, defaults: Options | None) -> str:
        def initialiser(value: np.ndarray | float | int) -> str:
            if isinstance(value, np.ndarray):
                return self.source.literals(value)
            return self.source.literal(value) if isinstance(value, float) else str(value)

        members = (defaults or {"motion": 0}).items()
        lines = "".join(f"    .{name} = {initialiser(value)},\n" for name, value in members)
        return self.filled("static const demo_options demo_defaults = {\n$lines};\n", lines=lines)

    def _signals(self) -> str:
        plant = self.feedback.plant
        lines = [f"Plant: {_quoted(plant.name)}"]
        for kind in ("state", "input"):
            names = getattr(plant.model, f"{kind}_names", None)
            for index, name in enumerate(() if names is None else names):
                lines.append(f"{kind.capitalize()} {index}: {_quoted(name)}")
        return "\n".join(f"   {line}" for line in lines)


def _part(name: str) -> str:
    return files("sdre.codegen.controller").joinpath("c", name).read_text("ascii")


def _quoted(name: object) -> str:
    """A user's text for a comment: one line of ASCII that cannot end it, or form a trigraph."""
    risky = r"\*(?=/)|(?<=/)\*|\?(?=\?)"
    return re.sub(risky, lambda found: f"\\u{ord(found[0]):04x}", json.dumps(str(name)))
