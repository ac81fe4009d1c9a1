"""Functions on the matrices of :mod:`.matrix`, for compiled code only.

Each is written as its typing rule, with the code that it emits inside.
"""

import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending
from numba.core import cgutils, types

from .inner import marker
from .matrix import DOUBLE, FLAGS, INDEX, LANES, Entries, MatrixType, emitter

intrinsic: Any = extending.intrinsic
"""Its callers omit the first argument, which a type checker cannot know."""


formula = marker(forceinline=True)
"""Marks a short function that only compiled code calls."""

routine = marker(forceinline=False)  # else it would inherit that from a caller
"""The same for a longer one, which is compiled once and not copied into each caller."""


def _filled(kind: MatrixType, entry: Callable[[Entries, Any, Any], Any]) -> Callable[..., Any]:
    def emit(context: Any, builder: Any, *_: Any) -> Any:
        result = Entries(context, builder, kind)
        for row, column in result.indices():
            result[row, column] = entry(result, row, column)
        return result.value()

    return emit


def same(builder: Any, a: Any, b: Any) -> Any:
    return builder.icmp_signed("==", *(INDEX(k) if isinstance(k, int) else k for k in (a, b)))


def diagonal(entries: Entries, row: Any, column: Any) -> Any:
    return entries.builder.select(same(entries.builder, row, column), DOUBLE(1.0), DOUBLE(0.0))


@intrinsic
def unit(_: Any, like: Any, index: Any) -> Any:
    """The vector of the same type that is 1 at ``index``, and 0 elsewhere."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return _filled(like, lambda entries, row, _: diagonal(entries, row, arguments[1]))(context, builder)

    return like(like, types.intp), emit


@intrinsic
def eye_like(_: Any, like: Any) -> Any:
    """The identity of the same type."""
    return like(like), _filled(like, diagonal)


@intrinsic
def rows(_: Any, matrix: Any) -> Any:
    """The number of rows."""
    return types.intp(matrix), lambda *_: INDEX(matrix.rows)


def scalar_type(*operands: MatrixType) -> Any:
    return MatrixType(1, 1, wide=True) if any(kind.wide for kind in operands) else types.float64


@intrinsic
def dot(_: Any, a: Any, b: Any) -> Any:
    """``tr(a' b)``: a float, or a wide 1 x 1 matrix."""

    def fill(result: Entries, left: Entries, right: Entries) -> None:
        result[0, 0] = DOUBLE(0.0)
        for index in left.indices():
            result[0, 0] = result.combine("fadd", result[0, 0], result.combine("fmul", left[index], right[index]))

    return (scalar_type(a, b)(a, b), emitter(fill)) if (a.rows, a.columns) == (b.rows, b.columns) else None


@intrinsic
def first(_: Any, matrix: Any) -> Any:
    """The top left entry."""
    return scalar_type(matrix)(matrix), emitter(lambda result, entries: result.__setitem__((0, 0), entries[0, 0]))


@intrinsic
def mirrored(_: Any, matrix: Any) -> Any:
    """A product that is known to be symmetric, from its upper triangle. Unrolled code never computes the lower."""

    def fill(result: Entries, entries: Entries) -> None:
        for row, column in result.indices():
            low, high = (INDEX(k) if isinstance(k, int) else k for k in (row, column))
            above = result.builder.icmp_signed("<", low, high)
            result[row, column] = entries[
                result.builder.select(above, low, high), result.builder.select(above, high, low)
            ]

    return (matrix(matrix), emitter(fill)) if matrix.rows == matrix.columns else None


@intrinsic
def sum_lanes(_: Any, matrix: Any) -> Any:
    """Add up the lanes of a wide matrix."""

    def fill(result: Entries, entries: Entries) -> None:
        for index in result.indices():
            entry = entries[index]
            lanes = [entries.builder.extract_element(entry, INDEX(k)) for k in range(LANES)]
            while len(lanes) > 1:
                half = len(lanes) // 2
                lanes = [entries.builder.fadd(a, b) for a, b in zip(lanes[:half], lanes[half:], strict=True)]
            result[index] = lanes[0]

    return MatrixType(matrix.rows, matrix.columns)(matrix), emitter(fill)


def call_llvm(builder: Any, name: str, value: Any) -> Any:
    suffix = "f64" if value.type == DOUBLE else f"v{LANES}f64"
    kind = ir.FunctionType(value.type, [value.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.{suffix}"), [value])


def _entrywise(name: str) -> Any:
    def fill(result: Entries, entries: Entries) -> None:
        for index in result.indices():
            result[index] = call_llvm(entries.builder, name, entries[index])

    return intrinsic(lambda _, value: (value(value), emitter(fill)))


sqrt, rint = _entrywise("sqrt"), _entrywise("rint")


@intrinsic
def lane(_: Any, matrix: Any, index: Any) -> Any:
    """One lane of a wide matrix."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source = Entries(context, builder, matrix, arguments[0])
        return _filled(signature.return_type, lambda _, *at: builder.extract_element(source[at], arguments[1]))(
            context, builder
        )

    return MatrixType(matrix.rows, matrix.columns)(matrix, types.intp), emit


@intrinsic
def wide_exp(_: Any, value: Any) -> Any:
    """``exp`` of a wide 1 x 1 matrix, to a few units in the last place, and zero below -300.

    It is ``2 ** k`` times a Taylor polynomial of the remainder. Cutting off early keeps the products that
    follow away from subnormal numbers, which are slow.
    """

    def fill(result: Entries, entries: Entries) -> None:
        builder, x = entries.builder, entries[0, 0]
        integers = ir.VectorType(INDEX, LANES)

        def times_plus(a: Any, b: Any, c: Any) -> Any:
            a, b, c = (DOUBLE(term) if isinstance(term, float) else term for term in (a, b, c))
            return result.combine("fadd", result.combine("fmul", a, b), c)

        rounder = 1.5 * 2.0**52 + 1023  # adding it rounds to a whole number, and leaves k + 1023 in the low bits
        shifted = times_plus(x, 1 / math.log(2), rounder)
        k = builder.fsub(shifted, result.widen(DOUBLE(rounder)))
        remainder = times_plus(k, -1.90821492927058770002e-10, times_plus(k, -6.93147180369123816490e-01, x))
        terms: list[Any] = [1 / math.factorial(order) for order in range(14)]
        while len(terms) > 1:  # Estrin's scheme, which is shallower than Horner's
            pairs = [times_plus(high, remainder, low) for low, high in zip(terms[::2], terms[1::2], strict=False)]
            terms = pairs + terms[2 * len(pairs) :]
            remainder = builder.fmul(remainder, remainder, flags=FLAGS)
        power = builder.shl(builder.bitcast(shifted, integers), integers([52] * LANES))
        value = builder.fmul(terms[0], builder.bitcast(power, x.type))
        for comparison, limit, beyond in (("<", -300.0, 0.0), (">", 709.0, math.inf)):
            outside = builder.fcmp_ordered(comparison, x, result.widen(DOUBLE(limit)))
            value = builder.select(outside, result.widen(DOUBLE(beyond)), value)
        result[0, 0] = value

    return value(value), emitter(fill)
