"""Declares the compiled grouping kernels. Everything else is in setup.cfg."""

from glob import glob

from setuptools import Extension, setup

setup(
    ext_modules=[
        Extension(
            "lazyctrl.grouping._kernels",
            sources=sorted(glob("grouping/native/*.c")),
            depends=["grouping/native/kernels.h"],
            define_macros=[("Py_LIMITED_API", "0x030b0000")],
            extra_compile_args=["-O3", "-fvisibility=hidden", "-ffp-contract=off"],
            libraries=["m"],
            py_limited_api=True,
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
