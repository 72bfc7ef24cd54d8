"""Build the CPU's row products when the package is installed. Without them it still works.

`python hatch_build.py LIBRARY [FLAG ...]` builds a copy by hand, such as one with sanitizers.
"""

import importlib.util
import os
import shlex
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

FOLDER, NAME = Path("rrmd_jax/backend/products/cpu"), "librrmd_products.so"
# No flag names a processor, since the instructions are chosen when the library runs.
FLAGS = ["-std=c++17", "-O3", "-ffp-contract=fast", "-shared", "-fPIC", "-fvisibility=hidden"]


def build(library: Path, *flags: str) -> None:
    jaxlib = importlib.util.find_spec("jaxlib")
    if jaxlib is None or jaxlib.origin is None:
        raise FileNotFoundError("jaxlib, which has XLA's headers, is not installed")
    headers, source = Path(jaxlib.origin).parent / "include", Path(__file__).parent / FOLDER
    compiler = shlex.split(os.environ.get("CXX") or "c++")
    files = ["-isystem", str(headers), str(source / "handlers.cc"), "-o", str(library)]
    subprocess.run([*compiler, *FLAGS, *flags, *files], check=True)


class RowProducts(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self.scratch = tempfile.TemporaryDirectory()
        folder = Path(self.root, FOLDER) if version == "editable" else Path(self.scratch.name)
        (folder / NAME).unlink(missing_ok=True)
        try:
            build(folder / NAME)
        except (OSError, subprocess.CalledProcessError) as error:
            self.app.display_warning(f"The row products will run in XLA's form: {error}")
            return
        if version != "editable":
            build_data["force_include"][str(folder / NAME)] = (FOLDER / NAME).as_posix()
            # It is loaded by ctypes, so one build serves every version of Python.
            platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data.update(pure_python=False, tag=f"py3-none-{platform}")

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self.scratch.cleanup()


if __name__ == "__main__":
    build(Path(sys.argv[1]), *sys.argv[2:])
