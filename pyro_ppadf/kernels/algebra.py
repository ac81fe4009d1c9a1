"""Functions on the matrices of :mod:`.matrix`, for compiled code only.

Each is written as its typing rule, with the code that it emits inside. Reading and writing check no
bounds: the caller sizes every array from the same shapes that it compiles for.
"""

import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, njit
from numba.core import cgutils, types

from .matrix import DOUBLE, FLAGS, INDEX, LANES, Cells, MatrixType, emitter, shape_of

intrinsic: Any = extending.intrinsic
"""Its callers omit the first argument, which a type checker cannot know."""

_INNER: dict[str, Any] = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}

formula: Any = njit(forceinline=True, **_INNER)
"""Marks a short function that only compiled code calls."""

routine: Any = njit(**_INNER)
"""The same for a longer one, which is compiled once and not copied into each caller."""


def _filled(kind: MatrixType, entry: Callable[[Cells, Any, Any], Any]) -> Callable[..., Any]:
    def emit(context: Any, builder: Any, *_: Any) -> Any:
        result = Cells(context, builder, kind)
        for row, column in result.indices():
            result[row, column] = entry(result, row, column)
        return result.value()

    return emit


def _same(builder: Any, a: Any, b: Any) -> Any:
    return builder.icmp_signed("==", *(INDEX(k) if isinstance(k, int) else k for k in (a, b)))


def _diagonal(cells: Cells, row: Any, column: Any) -> Any:
    return cells.builder.select(_same(cells.builder, row, column), DOUBLE(1.0), DOUBLE(0.0))


@intrinsic(prefer_literal=True)
def zeros(_: Any, rows: Any, columns: Any) -> Any:
    """A zero matrix. The sizes must be compile-time constants."""
    kind = MatrixType(rows.literal_value, columns.literal_value)
    return kind(rows, columns), _filled(kind, lambda *_: DOUBLE(0.0))


@intrinsic
def zeros_like(_: Any, like: Any) -> Any:
    """A zero matrix of the same type."""
    return like(like), _filled(like, lambda *_: DOUBLE(0.0))


@intrinsic
def wide_zeros(_: Any, like: Any) -> Any:
    """A wide zero matrix of the same shape; a number counts as 1 x 1."""
    shape = shape_of(like)
    assert shape is not None
    kind = MatrixType(shape.rows, shape.columns, wide=True)
    return kind(like), _filled(kind, lambda *_: DOUBLE(0.0))


@intrinsic
def eye_like(_: Any, like: Any) -> Any:
    """The identity of the same type."""
    return like(like), _filled(like, _diagonal)


@intrinsic
def size(_: Any, matrix: Any) -> Any:
    """How many numbers a matrix takes in an array."""
    return types.intp(matrix), lambda *_: INDEX(matrix.size * (LANES if matrix.wide else 1))


def _window(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Cells, Any]:
    """The third argument's cells, and the address in the array (first) at the offset (second)."""
    cells = Cells(context, builder, signature.args[2], arguments[2])
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return cells, builder.bitcast(builder.gep(data, [arguments[1]]), cells.kind.entry.as_pointer())


@intrinsic
def read(_: Any, array: Any, offset: Any, like: Any) -> Any:
    """The matrix of the type of ``like`` that a contiguous float64 array holds at a flat offset."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _, start = _window(context, builder, signature, arguments)
        return _filled(like, lambda cells, i, j: builder.load(builder.gep(start, [cells.flat(i, j)]), align=8))(
            context, builder
        )

    return like(array, types.intp, like), emit


def _writer(accumulate: bool) -> Callable[..., Any]:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        cells, start = _window(context, builder, signature, arguments)
        for index in cells.indices():
            place, entry = builder.gep(start, [cells.flat(*index)]), cells[index]
            builder.store(builder.fadd(builder.load(place, align=8), entry) if accumulate else entry, place, align=8)
        return builder.add(arguments[1], INDEX(cells.kind.size * (LANES if cells.kind.wide else 1)))

    return emit


@intrinsic
def write(_: Any, array: Any, offset: Any, matrix: Any) -> Any:
    """Store a matrix or a number at a flat offset, and return the offset after it."""
    return types.intp(array, types.intp, matrix), _writer(accumulate=False)


@intrinsic
def add_to(_: Any, array: Any, offset: Any, matrix: Any) -> Any:
    """Add a matrix or a number at a flat offset, and return the offset after it."""
    return types.intp(array, types.intp, matrix), _writer(accumulate=True)


@intrinsic
def borrow(_: Any, array: Any) -> Any:
    """The same array without its reference count, which threads would fight over. Its owner must outlive it."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        view = context.make_array(array)(context, builder, arguments[0])
        view.meminfo = cgutils.get_null_value(view.meminfo.type)
        view.parent = cgutils.get_null_value(view.parent.type)
        return view._getvalue()

    return array(array), emit


def _scalar_type(*operands: MatrixType) -> Any:
    return MatrixType(1, 1, wide=True) if any(kind.wide for kind in operands) else types.float64


@intrinsic
def dot(_: Any, a: Any, b: Any) -> Any:
    """``tr(a' b)``: a float, or a wide 1 x 1 matrix."""

    def fill(result: Cells, left: Cells, right: Cells) -> None:
        result[0, 0] = DOUBLE(0.0)
        for index in left.indices():
            result[0, 0] = result.combine("fadd", result[0, 0], result.combine("fmul", left[index], right[index]))

    return (_scalar_type(a, b)(a, b), emitter(fill)) if (a.rows, a.columns) == (b.rows, b.columns) else None


@intrinsic
def first(_: Any, matrix: Any) -> Any:
    """The top left entry."""
    return _scalar_type(matrix)(matrix), emitter(lambda result, cells: result.__setitem__((0, 0), cells[0, 0]))


@intrinsic
def sum_lanes(_: Any, matrix: Any) -> Any:
    """Add up the lanes of a wide matrix."""

    def fill(result: Cells, cells: Cells) -> None:
        for index in result.indices():
            entry = cells[index]
            lanes = [cells.builder.extract_element(entry, INDEX(k)) for k in range(LANES)]
            while len(lanes) > 1:
                half = len(lanes) // 2
                lanes = [cells.builder.fadd(a, b) for a, b in zip(lanes[:half], lanes[half:], strict=True)]
            result[index] = lanes[0]

    return MatrixType(matrix.rows, matrix.columns)(matrix), emitter(fill)


def _call(builder: Any, name: str, value: Any) -> Any:
    suffix = "f64" if value.type == DOUBLE else f"v{LANES}f64"
    kind = ir.FunctionType(value.type, [value.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.{suffix}"), [value])


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    """The square root of a float or a 1 x 1 matrix."""

    def fill(result: Cells, cells: Cells) -> None:
        result[0, 0] = _call(cells.builder, "sqrt", cells[0, 0])

    return value(value), emitter(fill)


@intrinsic
def wide_exp(_: Any, value: Any) -> Any:
    """``exp`` of a wide 1 x 1 matrix, to a few units in the last place, and zero below -300.

    It is ``2 ** k`` times a Taylor polynomial of the remainder. Cutting off early keeps the products that
    follow away from subnormal numbers, which are slow.
    """

    def fill(result: Cells, cells: Cells) -> None:
        builder, x = cells.builder, cells[0, 0]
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


@intrinsic
def invert(_: Any, matrix: Any) -> Any:
    """The inverse, and one over the determinant, of a matrix whose determinant is positive."""
    scalar = _scalar_type(matrix)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source = Cells(context, builder, matrix, arguments[0])
        inverse, scale = Cells(context, builder, matrix), Cells(context, builder, scalar)
        if matrix.rows == 2:
            _invert_by_adjugate(source, inverse, scale)
        else:
            work = Cells(context, builder, matrix)
            _invert_by_elimination(source, work, inverse, scale)
            if matrix.on_heap:
                context.nrt.decref(builder, matrix, work.value())
        results = [inverse.value(), scale.value() if matrix.wide else scale[0, 0]]
        return context.make_tuple(builder, signature.return_type, results)

    return types.Tuple([matrix, scalar])(matrix), emit


def _invert_by_adjugate(a: Cells, inverse: Cells, scale: Cells) -> None:
    determinant = a.combine("fsub", a.combine("fmul", a[0, 0], a[1, 1]), a.combine("fmul", a[0, 1], a[1, 0]))
    scale[0, 0] = a.combine("fdiv", DOUBLE(1.0), determinant)
    for k in range(2):
        inverse[k, k] = a.combine("fmul", a[1 - k, 1 - k], scale[0, 0])
        inverse[k, 1 - k] = a.builder.fneg(a.combine("fmul", a[k, 1 - k], scale[0, 0]))


def _invert_by_elimination(a: Cells, work: Cells, inverse: Cells, scale: Cells) -> None:
    """Gauss-Jordan with partial pivoting. Rows swap by selection, so each lane finds its own pivots."""
    builder, rows = a.builder, a.kind.rows
    for index in a.indices():
        work[index], inverse[index] = a[index], _diagonal(a, *index)
    scale[0, 0] = DOUBLE(1.0)
    for k in a.count(rows):
        for row in a.count(rows):
            with builder.if_then(builder.icmp_signed(">", a.flat(0, row), a.flat(0, k))):
                larger = builder.fcmp_ordered(">", *(_call(builder, "fabs", work[r, k]) for r in (row, k)))
                for column in a.count(rows):
                    for cells in (work, inverse):
                        upper, lower = cells[k, column], cells[row, column]
                        cells[k, column] = builder.select(larger, lower, upper)
                        cells[row, column] = builder.select(larger, upper, lower)
        reciprocal = a.combine("fdiv", DOUBLE(1.0), work[k, k])
        scale[0, 0] = _call(builder, "fabs", a.combine("fmul", scale[0, 0], reciprocal))
        for column in a.count(rows):
            for cells in (work, inverse):
                cells[k, column] = a.combine("fmul", cells[k, column], reciprocal)
        for row in a.count(rows):
            with builder.if_then(builder.not_(_same(builder, row, k))):
                factor = work[row, k]
                for column in a.count(rows):
                    for cells in (work, inverse):
                        removed = a.combine("fmul", factor, cells[k, column])
                        cells[row, column] = a.combine("fsub", cells[row, column], removed)
