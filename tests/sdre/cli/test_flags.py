import json
import re

import sdre


def test_the_version_is_the_packages(cli):
    assert re.fullmatch(r"\d+\.\d+\.\d+", sdre.__version__)
    assert cli("--version").out == f"sdre {sdre.__version__}\n"


def test_verbose_shows_the_solves_on_standard_error(cli):
    line = "run van_der_pol --json --no-plots --set simulation.t_final=0.1"
    line += " --set simulation.baseline=false"
    twice, once, quiet = (cli(line + " --verbose" * count) for count in (2, 1, 0))
    solves = [ended.err.count("sdre: dense solved") for ended in (twice, once, quiet)]
    assert solves[0] >= json.loads(twice.out)["riccati_solves"] > 1
    assert solves[1:] == [1, 0]
