"""An exported folder compiles alone, passes its self-test, and keeps its promises."""

import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("casadi")
import sdre
from sdre.codegen.export.folder import without_vectors
from tests.sdre.codegen.compiling import FLAGS, needs_compiler
from tests.sdre.codegen.test_compiled_controller import CASES, SENSED, pendulum

pytestmark = [needs_compiler, pytest.mark.filterwarnings("error:(the exported C|single precision)")]
SANITIZED = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]


def run(*command, folder):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.filterwarnings("ignore:no input can follow", "ignore:limits are too tight")
@pytest.mark.parametrize("name, precision", [("everything", "single"), ("redundant", "double")])
def test_the_self_test_passes_under_the_sanitizers(name, precision, tmp_path):
    model, _, options = CASES[name]()
    sdre.export_c(sdre.Controller(model, **options), tmp_path, "loop", precision)
    run(
        "cc",
        *FLAGS,
        *SANITIZED,
        *without_vectors("loop"),
        "loop.c",
        "loop_test.c",
        "-lm",
        folder=tmp_path,
    )
    assert "passed" in run("./a.out", folder=tmp_path)


@pytest.mark.skipif(
    not all(map(shutil.which, ["make", "arm-none-eabi-gcc", "qemu-system-arm"])),
    reason="there is no emulated Cortex-M4",
)
def test_the_command_exports_for_a_cortex_m4_without_double_routines(cli, here):
    ended = cli("export cart_pole --out c --precision single --json")
    assert ended.status == 0 and json.loads(ended.out)["warnings"] == []
    assert "passed" in run("make", "cortex-m4", folder=here / "c")
    symbols = run("arm-none-eabi-nm", "cart_pole_m4.o", folder=here / "c").splitlines()
    kinds, names = zip(*(line.split()[-2:] for line in symbols), strict=True)
    assert set(kinds) <= set("TtRrU")  # Nothing in it can be written to.
    needed = [name for kind, name in zip(kinds, names, strict=True) if kind == "U"]
    assert all((name.endswith("f") and "d2" not in name) or name[:3] == "mem" for name in needed)
    assert cli("export cart_pole --out c").status == 2


PROGRAM = r"""
#include <math.h>
#include <stdio.h>
#include "one/one.h"
#include "two/two.h"
int main(void) {
    static one_state one; static two_state two;
    const double r[] = {0.2, 0.5}, rate[] = {0.5, 0}, states[] = {0.2, 1, NAN, -4, 0.3};
    double y = 0.3, u;
    one_init(&one), two_init(&two);
    if (one_set_point(&one, r, rate)) return 1;
    for (int k = 0; k < 5; k++) {
        int status = one_step(&one, &y, &u);
        printf("%d %.17g ", status, u);
        status = two_step(&two, states + k, &u);
        printf("%d %.17g\n", status, u);
    }
    return 0;
}
"""


def test_two_controllers_in_one_program_follow_a_ramp_and_recover(tmp_path):
    options = SENSED | {"sample_period": 0.05, "discrete": True, "delay": 0.1}
    named = pendulum()
    named.state_names = ["*/ #error ??/\n", "θ /* $x \\"]
    fragile = sdre.Controller(
        sdre.NonlinearModel(lambda y: y * np.sqrt(y + 3), lambda y: [y[0] - 1], 1.0)
    )
    first, last = fragile([0.2])[0], fragile([0.3])[0]
    sdre.export_c(sdre.Controller(named, **options), tmp_path / "one", "one")
    sdre.export_c(fragile, tmp_path / "two", "two")
    (tmp_path / "main.c").write_text(PROGRAM)
    scalar = without_vectors("one") + without_vectors("two")
    run("cc", *FLAGS, *scalar, "main.c", "one/one.c", "two/two.c", "-lm", folder=tmp_path)
    found = np.loadtxt(run("./a.out", folder=tmp_path).splitlines())
    ramp = sdre.Controller(named, set_point=lambda t: [0.2 + 0.5 * t, 0.5], **options)
    np.testing.assert_allclose(found[:, 1], [ramp([0.3])[0] for _ in range(5)], rtol=1e-6)
    assert found[:, [0, 2]].T.tolist() == [[0] * 5, [0, 32, 128, 64, 0]]
    np.testing.assert_allclose(found[:, 3], [first] * 4 + [last], rtol=1e-6)


def test_the_export_warns_if_single_precision_is_not_enough(tmp_path):
    model = sdre.LinearModel([[0, 1], [0, 0]], [0, 1], 1.0)
    control = sdre.Controller(model, set_point=[1e6, 0])
    control([1e6 + 0.3, 0])
    with pytest.warns(sdre.SdreWarning, match="single precision may not be enough"):
        sdre.export_c(control, tmp_path, precision="single")


@pytest.mark.parametrize(
    "options, word",
    [
        ({"terminal_weight": 1.0, "t_final": 1}, "terminal_weight"),
        ({"solver": "low_rank"}, "low_rank"),
        ({"delay": 0.1}, "delay without sample_period"),
        ({"set_point": sdre.Output([1, 0], np.sin)}, "moving set_point"),
    ],
)
def test_the_rest_is_refused_by_name(options, word, tmp_path):
    with pytest.raises(sdre.InputError, match=f"does not cover.*{word}"):
        sdre.export_c(sdre.Controller(sdre.VanDerPol(), **options), tmp_path / "c")
    assert not list(tmp_path.iterdir())


def test_a_penalty_is_refused_by_name(tmp_path):
    model = sdre.LinearModel([[-1e30, 0], [1, 1]], [0, 1], 1.0)
    with pytest.raises(sdre.InputError, match=r"does not cover.*penalty"):
        sdre.export_c(sdre.Controller(model), tmp_path)


def test_the_manuals_calls_give_pythons_input(tmp_path):
    page = (Path(__file__).parents[3] / "docs" / "export.md").read_text("utf-8")
    include, calls = page.split("```c\n")[1].split("```")[0].split("\n", 1)
    control = sdre.Controller(sdre.CartPole(), limits=10, sample_period=0.01)
    sdre.export_c(control, tmp_path / "cart", name="cart", precision="single")
    (tmp_path / "cart" / "manual.c").write_text(
        f"#include <stdio.h>\n{include}\nint main(void) {{\n"
        "float r[4] = {0}, rate[4] = {0}, y[4] = {0, 0.02f}, u[1], sent[1] = {0};\n"
        f'{calls}printf("%g", (double)u[0]);\nreturn status;\n}}\n'
    )
    run("cc", *FLAGS, "manual.c", "cart.c", "-lm", "-o", "manual", folder=tmp_path / "cart")
    printed = float(run("./manual", folder=tmp_path / "cart"))
    assert printed == pytest.approx(control([0, 0.02, 0, 0]).item(), rel=1e-3)
