"""The build of the compiled kernel. Everything else about the package is in pyproject.toml.

The kernel is optional: where it cannot be compiled, the installation goes on without it. Two
environment variables change the build.

- ``PBTD_REQUIRE_KERNEL=1`` makes a failure to compile an error, as a wheel for others needs.
- ``PBTD_CHECK_BOUNDS=1`` checks every index, which is for the tests.
"""

import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

KERNELS = Path("tensorly_pbtd", "kernels")


def is_set(variable: str) -> bool:
    return os.environ.get(variable, "0") not in ("", "0")


class BuildKernel(build_ext):
    """The usual build, with the Cython translated only when an extension is really built."""

    def build_extension(self, extension: Extension) -> None:
        (translated,) = cythonize(
            [extension],
            build_dir=self.build_temp,
            compiler_directives={"boundscheck": is_set("PBTD_CHECK_BOUNDS")},
            force=True,  # Cython does not notice a change of directives
        )
        extension.sources = translated.sources
        if self.compiler.compiler_type == "unix":
            # No flag names an instruction set. BLAS chooses its own on the user's machine.
            extension.extra_compile_args = ["-O3", "-g0", "-fno-math-errno"]
        super().build_extension(extension)


kernel = Extension(
    "tensorly_pbtd.kernels._compiled",
    sources=[(KERNELS / "_compiled.pyx").as_posix()],
    optional=not is_set("PBTD_REQUIRE_KERNEL"),
)
setup(ext_modules=[kernel], cmdclass={"build_ext": BuildKernel})
