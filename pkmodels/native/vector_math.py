"""exp, log and pow on LLVM vectors. The C library's versions would be called lane by lane."""

import math
from collections.abc import Sequence
from typing import Any

from llvmlite import ir

Value = Any
"""An llvmlite value."""

_LN2_HIGH = 0.693145751953125  # ln 2 to only a few bits, so that its whole multiples are exact
_LN2_LOW = 1.4286068203094173e-06
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_ONE_BITS = 1023 << 52


class Arithmetic:
    """Emits instructions on `width` doubles at once; a width of 1 gives plain scalars."""

    def __init__(self, builder: ir.IRBuilder, width: int) -> None:
        self.builder, self.width = builder, width
        self.real, self.int64, self.int32 = map(self._widened, (ir.DoubleType(), ir.IntType(64), ir.IntType(32)))

    def _widened(self, element: ir.Type) -> ir.Type:
        return element if self.width == 1 else ir.VectorType(element, self.width)

    def constant(self, value: float, type: ir.Type = None) -> Value:
        return ir.Constant(type or self.real, value if self.width == 1 else [value] * self.width)

    def _real(self, operand: Value) -> Value:
        return self.constant(float(operand)) if isinstance(operand, int | float) else operand

    def add(self, a: Value, b: Value) -> Value:
        return self.builder.fadd(self._real(a), self._real(b), flags=["contract"])

    def sub(self, a: Value, b: Value) -> Value:
        return self.builder.fsub(self._real(a), self._real(b), flags=["contract"])

    def mul(self, a: Value, b: Value) -> Value:
        return self.builder.fmul(self._real(a), self._real(b), flags=["contract"])

    def div(self, a: Value, b: Value) -> Value:
        return self.builder.fdiv(self._real(a), self._real(b))

    def compare(self, relation: str, a: Value, b: Value) -> Value:
        """Compare two values. As in C, only `!=` is true if either is NaN."""
        compare = self.builder.fcmp_unordered if relation == "!=" else self.builder.fcmp_ordered
        return compare(relation, self._real(a), self._real(b))

    def select(self, condition: Value, a: Value, b: Value) -> Value:
        return self.builder.select(condition, self._real(a), self._real(b))

    def intrinsic(self, name: str, x: Value) -> Value:
        suffix = "f64" if self.width == 1 else f"v{self.width}f64"
        return self._call(f"llvm.{name}.{suffix}", [x])

    def library(self, name: str, *args: Value) -> Value:
        """Call the C library, lane by lane."""
        if self.width == 1:
            return self._call(name, args)
        result = args[0]
        for lane in map(ir.IntType(32), range(self.width)):
            value = self._call(name, [self.builder.extract_element(arg, lane) for arg in args])
            result = self.builder.insert_element(result, value, lane)
        return result

    def _call(self, name: str, args: Sequence[Value]) -> Value:
        module, types = self.builder.module, [arg.type for arg in args]
        function = module.globals.get(name) or ir.Function(module, ir.FunctionType(types[0], types), name)
        return self.builder.call(function, args)

    def _polynomial(self, x: Value, coefficients: Sequence[float]) -> Value:
        result = self._real(coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            result = self.add(self.mul(result, x), coefficient)
        return result

    def exp(self, x: Value) -> Value:
        """2^k exp(r) with |r| <= ln(2)/2. Results under 1e-307 become 0, and over 8e307 infinite."""
        if self.width == 1:
            return self.library("exp", x)
        b = self.builder
        shifted = self.add(self.mul(x, 1 / math.log(2)), _ROUNDER)
        k = self.sub(shifted, _ROUNDER)
        r = self.sub(self.sub(x, self.mul(k, _LN2_HIGH)), self.mul(k, _LN2_LOW))
        exponent = b.shl(b.bitcast(shifted, self.int64), self.constant(52, self.int64))
        scale = b.bitcast(b.add(exponent, self.constant(_ONE_BITS, self.int64)), self.real)
        result = self.mul(self._polynomial(r, [1 / math.factorial(n) for n in range(13)]), scale)
        result = self.select(self.compare("<", x, -707), 0, result)
        return self.select(self.compare(">", x, 709), math.inf, result)

    def log(self, x: Value) -> Value:
        """k ln(2) + 2 atanh(s), with x = 2^k (1 + s) / (1 - s). Denormal numbers count as 0."""
        if self.width == 1:
            return self.library("log", x)
        b = self.builder
        bits = b.bitcast(x, self.int64)
        # the bits of 1 minus those of sqrt(1/2)
        to_root_two = self.constant(_ONE_BITS - 0x3FE6A09E667F3BCD, self.int64)
        biased = b.lshr(b.add(bits, to_root_two), self.constant(52, self.int64))
        k = self.sub(b.sitofp(b.trunc(biased, self.int32), self.real), 1023)
        exponent = b.sub(b.shl(biased, self.constant(52, self.int64)), self.constant(_ONE_BITS, self.int64))
        mantissa = b.bitcast(b.sub(bits, exponent), self.real)
        s = self.div(self.sub(mantissa, 1), self.add(mantissa, 1))
        series = self.mul(s, self._polynomial(self.mul(s, s), [2 / (2 * n + 1) for n in range(10)]))
        result = self.add(self.mul(k, _LN2_HIGH), self.add(series, self.mul(k, _LN2_LOW)))
        result = self.select(self.compare("<", x, 2.0**-1022), -math.inf, result)
        result = self.select(self.compare("<", x, math.inf), result, x)
        return self.select(self.compare("<", x, 0), math.nan, result)

    def pow(self, x: Value, y: Value) -> Value:
        if self.width == 1:
            return self.library("pow", x, y)
        size = self.exp(self.mul(y, self.log(self.intrinsic("fabs", x))))
        whole, even = (self.compare("==", v, self.intrinsic("floor", v)) for v in (y, self.mul(y, 0.5)))
        sign = self.select(even, 1, self.select(whole, -1, math.nan))
        result = self.select(self.compare("<", x, 0), self.mul(sign, size), size)
        return self.select(self.compare("==", y, 0), 1, result)

    def whole_power(self, x: Value, n: int) -> Value:
        result = self._real(1)
        for _ in range(abs(n)):
            result = self.mul(result, x)
        return result if n >= 0 else self.div(1, result)

    def rough_pow(self, x: Value, y: Value) -> Value:
        """x^y within 7%, for x >= 0 and |y| < 1. It relies on a double's high bits being nearly its logarithm."""
        b, shift = self.builder, self.constant(32, self.int64)
        high = b.trunc(b.lshr(b.bitcast(self.intrinsic("fabs", x), self.int64), shift), self.int32)
        scaled = self.add(self.mul(self.sub(b.sitofp(high, self.real), _ONE_BITS >> 32), y), _ONE_BITS >> 32)
        return b.bitcast(b.shl(b.zext(b.fptosi(scaled, self.int32), self.int64), shift), self.real)

    def coarse(self, x: Value) -> Value:
        """Round towards zero, to one of 16 values per power of two."""
        kept = self.constant(-1 << 48, self.int64)
        return self.builder.bitcast(self.builder.and_(self.builder.bitcast(x, self.int64), kept), self.real)
