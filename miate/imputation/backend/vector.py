"""Arithmetic on a few numbers at once, written as LLVM instructions.

The C library's exp, log and erfc take one number at a time, and would be most of the cost. These
are accurate to about 1e-14, relatively.
"""

import math
import struct
from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import Any

import numpy as np
from scipy import special

Operand = str | float
_ROUNDER = 1.5 * 2.0**52
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_ERFC_PIVOT = 3.0


def _bits(value: float) -> int:
    return struct.unpack("<Q", struct.pack("<d", value))[0]


@cache
def _erfc_polynomial() -> list[float]:
    """Coefficients of (x + 3) erfcx(x) in t = (x - 3) / (x + 3)."""

    def scaled(t: Any) -> Any:
        x = _ERFC_PIVOT * (1 + t) / (1 - t)
        return (x + _ERFC_PIVOT) * special.erfcx(x)

    chebyshev = np.polynomial.chebyshev
    return list(chebyshev.cheb2poly(chebyshev.chebinterpolate(scaled, 21)))


class Vector:
    """Writes instructions on `width` doubles. Truth values are 0.0 and 1.0."""

    def __init__(self, width: int) -> None:
        self.width, self.lines = width, list[str]()
        self.real, self.whole, self.flag = (f"<{width} x {t}>" for t in ("double", "i64", "i1"))
        self._written: dict[str, str] = {}

    def write(self, instruction: str) -> str:
        if instruction not in self._written:
            self._written[instruction] = name = f"%t{len(self._written)}"
            self.lines.append(f"{name} = {instruction}")
        return self._written[instruction]

    def _text(self, x: Operand) -> str:
        return (
            x
            if isinstance(x, str)
            else f"<{', '.join([f'double 0x{_bits(x):016X}'] * self.width)}>"
        )

    def _binary(self, instruction: str, x: Operand, y: Operand) -> str:
        return self.write(f"{instruction} {self.real} {self._text(x)}, {self._text(y)}")

    def _intrinsic(self, name: str, *operands: Operand) -> str:
        listed = ", ".join(f"{self.real} {self._text(x)}" for x in operands)
        return self.write(f"call {self.real} @llvm.{name}.v{self.width}f64({listed})")

    def _integer(self, instruction: str, x: str, y: str | int) -> str:
        y = y if isinstance(y, str) else f"<{', '.join([f'i64 {y}'] * self.width)}>"
        return self.write(f"{instruction} {self.whole} {x}, {y}")

    def _as_bits(self, x: str) -> str:
        return self.write(f"bitcast {self.real} {x} to {self.whole}")

    def _from_bits(self, x: str) -> str:
        return self.write(f"bitcast {self.whole} {x} to {self.real}")

    def add(self, x: Operand, y: Operand) -> str:
        return self._binary("fadd", x, y)

    def sub(self, x: Operand, y: Operand) -> str:
        return self._binary("fsub", x, y)

    def mul(self, x: Operand, y: Operand) -> str:
        return self._binary("fmul", x, y)

    def div(self, x: Operand, y: Operand) -> str:
        return self._binary("fdiv", x, y)

    def neg(self, x: str) -> str:
        return self.write(f"fneg {self.real} {x}")

    def abs(self, x: str) -> str:
        return self._intrinsic("fabs", x)

    def sqrt(self, x: str) -> str:
        return self._intrinsic("sqrt", x)

    def where(self, x: Operand, test: str, y: Operand, then: Operand, otherwise: Operand) -> str:
        flag = self._binary(f"fcmp {test}", x, y)
        branches = f"{self.real} {self._text(then)}, {self.real} {self._text(otherwise)}"
        return self.write(f"select {self.flag} {flag}, {branches}")

    def maximum(self, x: Operand, y: Operand) -> str:
        return self.where(x, "olt", y, y, x)

    def minimum(self, x: Operand, y: Operand) -> str:
        return self.where(x, "ogt", y, y, x)

    def polynomial(self, x: str, coefficients: Sequence[float]) -> str:
        """Even and odd powers apart: two short chains run side by side."""
        square = self.mul(x, x)

        def horner(series: Sequence[Operand]) -> Operand:
            return reduce(
                lambda total, c: self._intrinsic("fmuladd", total, square, c), series[::-1]
            )

        return self._intrinsic("fmuladd", horner(coefficients[1::2]), x, horner(coefficients[::2]))

    def exp(self, x: str) -> str:
        held = self.minimum(self.maximum(x, -708.0), 710.0)
        rounded = self._intrinsic("fmuladd", held, 1 / math.log(2), _ROUNDER)
        power = self.sub(rounded, _ROUNDER)
        rest = self._intrinsic("fmuladd", power, -_LN2_HIGH, held)
        rest = self._intrinsic("fmuladd", power, -_LN2_LOW, rest)
        # Half the power of two, and twice the series, so that the largest results fit.
        series = self.polynomial(rest, [2 / math.factorial(k) for k in range(13)])
        scale = self._integer("shl", self._integer("add", self._as_bits(rounded), 1022), 52)
        return self.where(x, "olt", -708.0, 0.0, self.mul(series, self._from_bits(scale)))

    def log(self, x: str) -> str:
        bits = self._as_bits(x)
        biased = self._integer("lshr", self._integer("add", bits, _bits(1) - _bits(0.5**0.5)), 52)
        power = self.sub(
            self._from_bits(self._integer("or", biased, _bits(2.0**52))), 2.0**52 + 1023
        )
        exponent = self._integer("shl", self._integer("sub", biased, 1023), 52)
        mantissa = self._from_bits(self._integer("sub", bits, exponent))
        ratio = self.div(self.sub(mantissa, 1.0), self.add(mantissa, 1.0))
        series = self.polynomial(self.mul(ratio, ratio), [2 / (2 * k + 1) for k in range(10)])
        result = self._intrinsic("fmuladd", power, math.log(2), self.mul(ratio, series))
        edge = self.where(x, "oeq", 0.0, -math.inf, math.nan)
        return self.where(x, "ogt", 0.0, self.where(x, "olt", math.inf, result, x), edge)

    def log1p(self, x: str) -> str:
        total = self.add(x, 1.0)
        lost = self.div(self.sub(x, self.sub(total, 1.0)), total)
        return self.add(self.log(total), self.where(lost, "ord", 0.0, lost, 0.0))

    def softplus(self, x: str) -> str:
        return self.add(self.maximum(x, 0.0), self.log1p(self.exp(self.neg(self.abs(x)))))

    def sigmoid(self, x: str) -> str:
        small = self.exp(self.neg(self.abs(x)))
        return self.div(self.where(x, "ogt", 0.0, 1.0, small), self.add(small, 1.0))

    def _erfcx_of_abs(self, x: str) -> str:
        inverse = self.div(1.0, self.add(self.abs(x), _ERFC_PIVOT))
        series = self.polynomial(
            self.sub(1.0, self.mul(inverse, 2 * _ERFC_PIVOT)), _erfc_polynomial()
        )
        return self.mul(series, inverse)

    def erfcx(self, x: str) -> str:
        right = self._erfcx_of_abs(x)
        left = self.sub(self.mul(2.0, self.exp(self.mul(x, x))), right)
        return self.where(x, "olt", 0.0, left, right)

    def erfc(self, x: str) -> str:
        tail = self.mul(self._erfcx_of_abs(x), self.exp(self.mul(self.neg(x), x)))
        return self.where(x, "olt", 0.0, self.sub(2.0, tail), tail)


def _comparison(test: str) -> Callable[..., str]:
    return lambda v, x, y: v.where(x, test, y, 1.0, 0.0)


_TESTS = {"LT": "olt", "GT": "ogt", "LE": "ole", "GE": "oge", "EQ": "oeq", "NEQ": "une"}

#: By the name of PyTensor's scalar operation.
INSTRUCTIONS: dict[str, Callable[..., str]] = {
    **{kind: _comparison(test) for kind, test in _TESTS.items()},
    "Add": lambda v, *terms: reduce(v.add, terms),
    "Mul": lambda v, *factors: reduce(v.mul, factors),
    "Sub": Vector.sub,
    "TrueDiv": Vector.div,
    "Neg": Vector.neg,
    "Abs": Vector.abs,
    "Sqr": lambda v, x: v.mul(x, x),
    "Sqrt": Vector.sqrt,
    "Exp": Vector.exp,
    "Log": Vector.log,
    "Log1p": Vector.log1p,
    "Softplus": Vector.softplus,
    "Sigmoid": Vector.sigmoid,
    "Erfc": Vector.erfc,
    "Erfcx": Vector.erfcx,
    "Maximum": Vector.maximum,
    "Minimum": Vector.minimum,
    "Clip": lambda v, x, low, high: v.minimum(v.maximum(x, low), high),
    "Switch": lambda v, test, then, otherwise: v.where(test, "une", 0.0, then, otherwise),
    "Second": lambda v, like, value: value,
    "Identity": lambda v, x: x,
    "Cast": lambda v, x: x,
}


def has_instruction(kind: str, dtype: str) -> bool:
    return kind in INSTRUCTIONS and (kind != "Cast" or dtype.startswith("float"))
