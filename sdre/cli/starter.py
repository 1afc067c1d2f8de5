"""`sdre new`: a plant file and a scenario that run as they are."""

import os
import re
import shlex
import sys
from pathlib import Path
from string import Template

from sdre.files import yaml_text
from sdre.files.installation import PACKAGES
from sdre.files.output import is_device, replacing
from sdre.files.signals import uninterrupted
from solvers.support.errors import InputError

_IMPORTED = {"sdre", *PACKAGES, "numpy", "scipy", "matplotlib", "yaml", "tqdm", "threadpoolctl"}
_PLANT = Template('''\
"""A pendulum to be held upright. Replace it with your own y' = A(y) y + B(y) u."""

import numpy as np

import sdre


class $plant(sdre.Model):
    state_names = ("angle", "angular velocity")
    input_names = ("torque",)

    # The keys under `model` in the scenario are passed here.
    def __init__(self, gravity: float = 9.81, damping: float = 0.1, effort: float = 0.1):
        self.gravity = gravity
        self.damping = damping
        # The cost is the integral of y'Qy + u'Ru. B, Q and R may be methods of y instead.
        self.B = np.array([[0.0], [1.0]])
        self.Q = np.diag([1.0, 0.1])
        self.R = effort

    # Any A for which A(y) y is the drift. Or define the drift itself, f(self, y), instead.
    def A(self, y):
        sine_over_angle = np.sinc(y[0] / np.pi)
        return np.array([[0.0, 1.0], [self.gravity * sine_over_angle, -self.damping]])
''')
_SCENARIO = Template("""\
# `sdre list simulation` and `sdre list solvers` show the other keys.
model:
  $name
  gravity: 9.81
  damping: 0.1
  effort: 0.1
solver: auto
simulation:
  y0: [2.0, 0.0]
  t_final: 5
  # limits: 15            # the largest torque
  # sample_period: 0.02   # hold the input between samples
  # baseline: true        # run the fixed LQR gain too
  # optimum: true         # and the best input, to see the gap
""")


def write_starter(name: str) -> str:
    """Write NAME.py and NAME.yaml, and return what to do next."""
    folder, stem = os.path.split(re.sub(r"\.(py|ya?ml)$", "", os.path.expanduser(name)))
    if not re.fullmatch(r"\w[\w -]{0,99}", stem):
        raise InputError(f"NAME takes letters, digits, _ and -, as in my_plant, not {name!r}")
    if stem in _IMPORTED or stem in sys.stdlib_module_names:
        raise InputError(f"{stem}.py would hide the Python module of that name; try my_{stem}")
    if is_device(stem):
        raise InputError(f"{stem} is the name of a device on Windows; try my_{stem}")
    plant = "".join(word[:1].upper() + word[1:] for word in re.split(r"[_ -]+", stem))
    if not plant.isidentifier() or plant in ("None", "True", "False"):
        plant = "Plant"
    code, scenario = Path(folder, f"{stem}.py"), Path(folder, f"{stem}.yaml")
    texts = {
        code: _PLANT.substitute(plant=plant),
        scenario: _SCENARIO.substitute(name=yaml_text.dump({"name": f"{stem}.py:{plant}"}).strip()),
    }
    for path in texts:
        if os.path.lexists(path):
            raise InputError(f"{path} exists, and is left as it is; choose another name")
    with uninterrupted():
        for path, text in texts.items():
            with replacing(path) as temporary:
                temporary.write_text(text, encoding="utf-8")
    return f"Wrote {code} and {scenario}. Next:\n  sdre run {shlex.quote(str(scenario))}"
