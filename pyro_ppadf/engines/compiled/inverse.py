"""Inverses and determinants of the matrices of :mod:`.matrix`, for compiled code only."""

from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from .algebra import call_llvm, diagonal, intrinsic, same, scalar_type
from .matrix import DOUBLE, INDEX, LANES, Entries

_SAFE_PIVOT = 0.25
"""``I + R P`` has no units, and its pivots seldom fall far below 1. Only where one does are rows exchanged."""


def _inverter(pivots: bool) -> Any:
    def typing(_: Any, matrix: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            a, inverse = Entries(context, builder, matrix, arguments[0]), Entries(context, builder, matrix)
            scale, least = (Entries(context, builder, scalar_type(matrix)) for _ in range(2))
            if matrix.rows == 2:
                _by_adjugate(a, inverse, scale)
            else:
                _in_place(a, inverse, scale, least)
            if pivots and matrix.rows > 2:
                unsafe = builder.fcmp_unordered("<", least[0, 0], least.widen(DOUBLE(_SAFE_PIVOT)))
                unsafe = builder.bitcast(unsafe, ir.IntType(LANES)) if matrix.wide else unsafe
                with builder.if_then(cgutils.is_not_null(builder, unsafe), likely=False):
                    work, result = Entries(context, builder, matrix), Entries(context, builder, matrix)
                    _with_pivots(a, work, result, scale)
                    for index in inverse.indices():
                        inverse[index] = result[index]
                    for spent in (work, result) * matrix.on_heap:
                        context.nrt.decref(builder, matrix, spent.value())
            results = [inverse.value(), scale.value() if matrix.wide else scale[0, 0]]
            return context.make_tuple(builder, signature.return_type, results)

        return types.Tuple([matrix, scalar_type(matrix)])(matrix), emit

    return intrinsic(typing)


invert = _inverter(pivots=True)
"""The inverse of a matrix ``I + R P``, and one over its determinant, which must be positive."""

invert_covariance = _inverter(pivots=False)
"""The same for a positive definite matrix, which needs no exchange of rows."""


def _by_adjugate(a: Entries, inverse: Entries, scale: Entries) -> None:
    determinant = a.combine("fsub", a.combine("fmul", a[0, 0], a[1, 1]), a.combine("fmul", a[0, 1], a[1, 0]))
    scale[0, 0] = a.combine("fdiv", DOUBLE(1.0), determinant)
    for k in range(2):
        inverse[k, k] = a.combine("fmul", a[1 - k, 1 - k], scale[0, 0])
        inverse[k, 1 - k] = a.builder.fneg(a.combine("fmul", a[k, 1 - k], scale[0, 0]))


def _in_place(a: Entries, inverse: Entries, scale: Entries, least: Entries) -> None:
    """Gauss-Jordan down the diagonal. ``least`` receives the smallest pivot."""
    builder, size = a.builder, a.kind.rows
    for index in a.indices():
        inverse[index] = a[index]
    scale[0, 0] = least[0, 0] = DOUBLE(1.0)
    for k in a.count(size):
        least[0, 0] = builder.select(builder.fcmp_ordered("<", inverse[k, k], least[0, 0]), inverse[k, k], least[0, 0])
        reciprocal = a.combine("fdiv", DOUBLE(1.0), inverse[k, k])
        scale[0, 0], inverse[k, k] = a.combine("fmul", scale[0, 0], reciprocal), DOUBLE(1.0)
        for column in a.count(size):
            inverse[k, column] = a.combine("fmul", inverse[k, column], reciprocal)
        for row in a.count(size):
            with builder.if_then(builder.not_(same(builder, row, k))):
                factor, inverse[row, k] = inverse[row, k], DOUBLE(0.0)
                for column in a.count(size):
                    removed = a.combine("fmul", factor, inverse[k, column])
                    inverse[row, column] = a.combine("fsub", inverse[row, column], removed)


def _with_pivots(a: Entries, work: Entries, inverse: Entries, scale: Entries) -> None:
    """Gauss-Jordan with partial pivoting. Rows swap by selection, so each lane finds its own pivots."""
    builder = a.builder

    def each() -> Iterator[Any]:  # this is rare, so its loops stay rolled
        with cgutils.for_range(builder, INDEX(a.kind.rows)) as loop:
            yield loop.index

    for index in a.indices():
        work[index], inverse[index] = a[index], diagonal(a, *index)
    scale[0, 0] = DOUBLE(1.0)
    for k in each():
        for row in each():
            sizes = (call_llvm(builder, "fabs", work[r, k]) for r in (row, k))
            larger = builder.fcmp_ordered(">", *sizes)
            with builder.if_then(builder.icmp_signed(">", row, k)):
                for column in each():
                    for entries in (work, inverse):
                        upper, lower = entries[k, column], entries[row, column]
                        entries[k, column] = builder.select(larger, lower, upper)
                        entries[row, column] = builder.select(larger, upper, lower)
        reciprocal = a.combine("fdiv", DOUBLE(1.0), work[k, k])
        scale[0, 0] = call_llvm(builder, "fabs", a.combine("fmul", scale[0, 0], reciprocal))
        for column in each():
            for entries in (work, inverse):
                entries[k, column] = a.combine("fmul", entries[k, column], reciprocal)
        for row in each():
            with builder.if_then(builder.not_(same(builder, row, k))):
                factor = work[row, k]
                for column in each():
                    for entries in (work, inverse):
                        removed = a.combine("fmul", factor, entries[k, column])
                        entries[row, column] = a.combine("fsub", entries[row, column], removed)
