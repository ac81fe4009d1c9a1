"""Small matrices as values in numba, so that a kernel reads like its formulas.

A matrix's shape is part of its type. It supports ``@``, ``+``, ``-``, ``*``, ``/`` and ``.T``, where a float or
a 1 x 1 matrix broadcasts. Small ones are passed by value and their loops are unrolled; larger ones live
on the heap. The entries of a *wide* matrix are SIMD vectors of ``LANES`` numbers, so that the same formula
serves one field or eight at once. The functions on them are in :mod:`.algebra`.
"""

import operator
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import lower_builtin, lower_getattr, models, register_model, type_callable

Matrix: TypeAlias = Any
"""A matrix in compiled code. It has no counterpart in Python."""

LANES = 8
_BY_VALUE = 36  # the most entries
_UNROLLED = {False: 4, True: 6}  # the longest loop; wide matrices are where the time goes
_LONGEST_SUM = 8  # a product with more terms is a loop, so that the code does not grow with the state
DOUBLE, INDEX = ir.DoubleType(), ir.IntType(64)
FLAGS = ("contract", "nsz")


class MatrixType(types.Type):
    """The numba type of a matrix."""

    def __init__(self, rows: int, columns: int, wide: bool = False) -> None:
        self.rows, self.columns, self.wide = rows, columns, wide
        self.size = rows * columns
        self.on_heap = self.size > _BY_VALUE
        self.entry = ir.VectorType(DOUBLE, LANES) if wide else DOUBLE
        super().__init__(name=f"{'Wide' * wide}Matrix{rows}x{columns}")


@register_model(MatrixType)
def _model(manager: Any, kind: MatrixType) -> Any:
    if kind.on_heap:
        return models.StructModel(manager, kind, [("meminfo", types.MemInfoPointer(types.voidptr))])
    return models.PrimitiveModel(manager, kind, ir.ArrayType(kind.entry, kind.size))


def shape_of(kind: Any) -> MatrixType | None:
    """The type of an operand, with a number as a 1 x 1 matrix."""
    if isinstance(kind, types.Float | types.Integer):
        return MatrixType(1, 1)
    return kind if isinstance(kind, MatrixType) else None


class Entries:
    """The entries of one matrix while its code is emitted. Indices are ints or IR values."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any = None) -> None:
        self.builder, shape = builder, shape_of(kind)
        assert shape is not None
        self.kind = shape
        if shape.on_heap:
            self._box = cgutils.create_struct_proxy(shape)(context, builder, value=value)
            if value is None:
                size = INDEX(8 * shape.size * (LANES if shape.wide else 1))
                self._box.meminfo = context.nrt.meminfo_alloc(builder, size)
            memory = context.nrt.meminfo_data(builder, self._box.meminfo)
        else:
            with builder.goto_entry_block():
                memory = self._slot = builder.alloca(ir.ArrayType(shape.entry, shape.size))
        self._data = builder.bitcast(memory, shape.entry.as_pointer())
        if value is not None and not isinstance(kind, MatrixType):
            self[0, 0] = context.cast(builder, value, kind, types.float64)
        elif value is not None and not shape.on_heap:
            builder.store(value, self._slot)

    def flat(self, row: Any, column: Any) -> Any:
        """The place of an entry in row-major order."""
        if isinstance(row, int) and isinstance(column, int):
            return INDEX(row * self.kind.columns + column)
        row, column = (INDEX(k) if isinstance(k, int) else k for k in (row, column))
        return self.builder.add(self.builder.mul(row, INDEX(self.kind.columns)), column)

    def __getitem__(self, index: tuple[Any, Any]) -> Any:
        place = self.flat(*index) if self.kind.size > 1 else INDEX(0)
        return self.builder.load(self.builder.gep(self._data, [place], inbounds=True), align=8)

    def __setitem__(self, index: tuple[Any, Any], entry: Any) -> None:
        pointer = self.builder.gep(self._data, [self.flat(*index)], inbounds=True)
        self.builder.store(self.widen(entry), pointer, align=8)

    def widen(self, entry: Any) -> Any:
        """Repeat a number across the lanes, if this matrix is wide."""
        if entry.type == self.kind.entry:
            return entry
        lane = ir.IntType(32)
        first = self.builder.insert_element(self.kind.entry(ir.Undefined), entry, lane(0))
        return self.builder.shuffle_vector(first, first, ir.VectorType(lane, LANES)(None))

    def count(self, stop: int) -> Iterator[Any]:
        """Emit a loop: a short one is unrolled, and a long one yields its counter once."""
        if stop <= _UNROLLED[self.kind.wide]:
            yield from range(stop)
        else:
            with cgutils.for_range(self.builder, INDEX(stop)) as loop:
                yield loop.index

    def indices(self) -> Iterator[tuple[Any, Any]]:
        """Emit a loop over all entries."""
        for row in self.count(self.kind.rows):
            for column in self.count(self.kind.columns):
                yield row, column

    def combine(self, operation: str, a: Any, b: Any) -> Any:
        """Emit one floating-point instruction."""
        return getattr(self.builder, operation)(self.widen(a), self.widen(b), flags=FLAGS)

    def value(self) -> Any:
        """The finished matrix."""
        return self._box._getvalue() if self.kind.on_heap else self.builder.load(self._slot)


def emitter(fill: Callable[..., None]) -> Callable[..., Any]:
    """Code generation for ``fill(result, *operands)``. A float result is taken from a 1 x 1 matrix."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = Entries(context, builder, signature.return_type)
        fill(result, *(Entries(context, builder, *pair) for pair in zip(signature.args, arguments, strict=True)))
        return result.value() if isinstance(signature.return_type, MatrixType) else result[0, 0]

    return emit


def _broadcast_type(a: Any, b: Any) -> MatrixType | None:
    left, right = shape_of(a), shape_of(b)
    if left is None or right is None or not (isinstance(a, MatrixType) or isinstance(b, MatrixType)):
        return None
    if min(left.size, right.size) > 1 and (left.rows, left.columns) != (right.rows, right.columns):
        return None
    return MatrixType(max(left.rows, right.rows), max(left.columns, right.columns), left.wide or right.wide)


def _define_elementwise(function: Callable[..., Any], instruction: str) -> None:
    def fill(result: Entries, a: Entries, b: Entries) -> None:
        for index in result.indices():
            result[index] = result.combine(instruction, a[index], b[index])

    type_callable(function)(lambda _: _broadcast_type)
    for operands in ((MatrixType, MatrixType), (MatrixType, types.Number), (types.Number, MatrixType)):
        lower_builtin(function, *operands)(emitter(fill))


for _function, _instruction in [
    (operator.add, "fadd"),
    (operator.iadd, "fadd"),
    (operator.sub, "fsub"),
    (operator.isub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
]:
    _define_elementwise(_function, _instruction)


@type_callable(operator.matmul)
def _product_type(_: Any) -> Callable[[Any, Any], MatrixType | None]:
    def infer(a: Any, b: Any) -> MatrixType | None:
        if isinstance(a, MatrixType) and isinstance(b, MatrixType) and a.columns == b.rows:
            return MatrixType(a.rows, b.columns, a.wide or b.wide)
        return None

    return infer


@lower_builtin(operator.matmul, MatrixType, MatrixType)
@emitter
def _product(result: Entries, a: Entries, b: Entries) -> None:
    if a.kind.columns > _LONGEST_SUM:
        for row in result.count(a.kind.rows):
            for column in result.count(b.kind.columns):
                result[row, column] = DOUBLE(0.0)
            for k in result.count(a.kind.columns):
                for column in result.count(b.kind.columns):
                    term = result.combine("fmul", a[row, k], b[k, column])
                    result[row, column] = result.combine("fadd", result[row, column], term)
        return
    for row, column in result.indices():
        total = result.combine("fmul", a[row, 0], b[0, column])
        for k in range(1, a.kind.columns):
            total = result.combine("fadd", total, result.combine("fmul", a[row, k], b[k, column]))
        result[row, column] = total


@infer_getattr
class _Attributes(AttributeTemplate):
    key = MatrixType

    def resolve_T(self, kind: MatrixType) -> MatrixType:
        return MatrixType(kind.columns, kind.rows, kind.wide)


@lower_getattr(MatrixType, "T")
def _transpose(context: Any, builder: Any, kind: MatrixType, value: Any) -> Any:
    source = Entries(context, builder, kind, value)
    result = Entries(context, builder, MatrixType(kind.columns, kind.rows, kind.wide))
    for row, column in result.indices():
        result[row, column] = source[column, row]
    return result.value()
