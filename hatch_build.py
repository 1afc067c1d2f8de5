"""Build the C kernels into a wheel, or in place for an editable install."""

import runpy
import tempfile
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from packaging.tags import platform_tags

NATIVE = "solvers/matrices/native"


class KernelsHook(BuildHookInterface):
    """Without a working compiler the wheel is pure Python, and sdre runs on NumPy."""

    def initialize(self, version: str, build_data: dict) -> None:
        script = runpy.run_path(str(Path(self.root, NATIVE, "build.py")))
        self._folder = tempfile.TemporaryDirectory()
        try:
            if version == "editable":
                script["build_if_stale"]()
                return
            libraries = script["build"](Path(self._folder.name))
        except (script["BuildError"], OSError) as error:
            self.app.display_warning(f"sdre will run on NumPy alone, more slowly: {error}")
            return
        # The libraries use nothing of Python's, so any version will do. They are not audited for
        # manylinux or musllinux.
        platform = next(tag for tag in platform_tags() if not tag.startswith(("many", "musl")))
        build_data.update(pure_python=False, tag=f"py3-none-{platform}")
        for path in libraries:
            build_data["force_include"][str(path)] = f"{NATIVE}/built/{path.name}"

    def finalize(self, version: str, build_data: dict, artifact_path: str) -> None:
        self._folder.cleanup()
