"""Build the compiled core. Everything else is declared in pyproject.toml.

NONPARSEL_BOUNDSCHECK=1 turns on Cython's index checks, for debugging.
"""

import os
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

CORE = Path("nonparsel", "_core")
CHECKED = os.environ.get("NONPARSEL_BOUNDSCHECK") == "1"

# -fopenmp-simd honours "omp simd" pragmas and links no OpenMP runtime.
FLAGS = ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math", "-fopenmp-simd"]
# MSVC knows the keyword restrict only as C11.
MSVC_FLAGS = ["/O2", "/std:c11"]
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": CHECKED,
    "initializedcheck": CHECKED,
    "wraparound": False,
    "cdivision": True,
}


def extension(source: Path) -> Extension:
    return Extension(
        f"nonparsel._core.{source.stem}",
        [source.as_posix()],
        include_dirs=[CORE.as_posix()],
        depends=[header.as_posix() for header in sorted(CORE.glob("*.h"))],
        extra_compile_args=MSVC_FLAGS if sys.platform == "win32" else FLAGS,
    )


if __name__ == "__main__":
    setup(
        ext_modules=cythonize(
            [extension(source) for source in sorted(CORE.glob("*.pyx"))],
            compiler_directives=DIRECTIVES,
            build_dir="build/checked" if CHECKED else "build/cython",
        ),
        options={"build_ext": {"parallel": os.cpu_count()}},
    )
