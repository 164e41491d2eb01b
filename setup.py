"""Builds the one compiled module. Without a C compiler, lsmor installs too and uses SciPy's products."""

from setuptools import Extension, setup

kernel = Extension(
    "lsmor.parallel._csr",
    ["lsmor/parallel/_csr.c"],
    define_macros=[("Py_LIMITED_API", "0x030B0000")],
    extra_compile_args=["-O3", "-fopenmp-simd"],
    py_limited_api=True,
    optional=True,
)
setup(ext_modules=[kernel], options={"bdist_wheel": {"py_limited_api": "cp311"}})
