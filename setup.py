"""What pyproject.toml cannot say: the compiled kernels, and plugins/ under its import name."""

import os

from Cython.Build import cythonize
from setuptools import Extension, find_packages, setup

# Unless the builder has flags of their own.
OPTIMISE = [] if "-O" in os.environ.get("CFLAGS", "") else ["-O3", "-g0"]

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
            Extension("*", ["syncd/strings/*.pyx"], extra_compile_args=OPTIMISE),
            *(
                Extension(f"syncd_plugins.local.{name}", [f"plugins/local/{name}.pyx"])
                for name in ("_bulk", "_listing")
            ),
        ],
        build_dir="build/cython",
        language_level=3,
    ),
)
