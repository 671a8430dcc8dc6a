"""What pyproject.toml cannot say: the compiled kernels, and plugins/ under its import name."""

import os

from Cython.Build import cythonize
from setuptools import Extension, find_packages, setup

# Unless the builder has flags of their own.
OPTIMISE = [] if "-O" in os.environ.get("CFLAGS", "") else ["-O3", "-g0"]
# Cython's own support code is most of each kernel's C. In a module of its own, it is compiled once.
SHARED = "syncd._cython"

setup(
    packages=[
        *find_packages(include=["syncd", "syncd.*"]),
        "syncd_plugins",
        *(f"syncd_plugins.{name}" for name in find_packages("plugins")),
    ],
    options={"build_ext": {"parallel": os.cpu_count()}},
    package_dir={"syncd": "syncd", "syncd_plugins": "plugins"},
    ext_modules=cythonize(
        [
            Extension(SHARED, ["syncd/_cython.c"], extra_compile_args=OPTIMISE),
            Extension("*", ["syncd/strings/*.pyx"], extra_compile_args=OPTIMISE),
            *(
                Extension(f"syncd_plugins.local.{name}", [f"plugins/local/{name}.pyx"])
                for name in ("_bulk", "_listing")
            ),
        ],
        build_dir="build/cython",
        language_level=3,
        shared_utility_qualified_name=SHARED,
    ),
)
