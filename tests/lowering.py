"""What a program looks like to a compiler for accelerators."""

import re

import jax

_WIDENING = r"stablehlo\.convert .*\(tensor<\d+x[\dx]+f32>\) -> tensor<[\dx]*f64>"
_WIDE_PRODUCT = r"stablehlo\.(?:dot_general|custom_call|fft).*xf64>.*"


def float64_work(function, *arguments):
    """The steps that widen a float32 matrix, or that multiply or factor in float64.

    They are sought in 64-bit mode, as no float64 can appear without it. Python's numbers, and the
    weights and entries of a sketch that was made from sizes alone, are then float64 by design.
    """
    with jax.enable_x64(True):
        text = jax.jit(function).trace(*arguments).lower(lowering_platforms=("tpu",)).as_text()
    return re.findall(f"{_WIDENING}|{_WIDE_PRODUCT}", text)


def batched_lapack(function, *arguments):
    """The LAPACK routines that the CPU would call on several matrices at once."""
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cpu",)).as_text()
    calls = re.findall(r"custom_call @lapack_(\w+).*: \(tensor<([\dx]*)x\w+>", text)
    return {name for name, shape in calls if set(shape.split("x")[:-2]) - {"1"}}
