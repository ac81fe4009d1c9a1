"""Typed pointers in numba, so that a kernel names what it reads and counts no offsets.

A pointer's *kind* is a number, a matrix, another pointer, or a named tuple of those; all are made of 8-byte words.
``p[i]`` reads or writes a whole value, ``p + i`` points ``i`` values on, and ``p.name`` reads or writes one entry
of a named tuple. Named tuples that hold matrices add entry by entry. Nothing checks bounds.
"""

import hashlib
import operator
from collections.abc import Callable
from typing import Any

from numba.core import types
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import (
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    type_callable,
)

from .algebra import intrinsic
from .matrix import DOUBLE, INDEX, LANES, Entries, MatrixType

_ADDRESS = DOUBLE.as_pointer()


class PointerType(types.Type):
    """The numba type of a pointer."""

    def __init__(self, kind: Any) -> None:
        self.kind = kind
        super().__init__(name="Pointer" + hashlib.sha256(str(kind).encode()).hexdigest()[:12])


register_model(PointerType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _ADDRESS))


def _is_tuple(kind: Any) -> bool:
    return isinstance(kind, types.BaseTuple)


def words_in(kind: Any) -> int:
    """The words that a value takes."""
    if _is_tuple(kind):
        return sum(map(words_in, kind))
    return kind.size * (LANES if kind.wide else 1) if isinstance(kind, MatrixType) else 1


def _parts(builder: Any, kind: Any, address: Any) -> list[tuple[Any, Any]]:
    """The kind and the address of each entry of a tuple."""
    return [(part, builder.gep(address, [INDEX(sum(map(words_in, kind.types[:k])))])) for k, part in enumerate(kind)]


def _load(context: Any, builder: Any, kind: Any, address: Any) -> Any:
    if _is_tuple(kind):
        return context.make_tuple(builder, kind, [_load(context, builder, *p) for p in _parts(builder, kind, address)])
    if not isinstance(kind, MatrixType):
        return builder.load(builder.bitcast(address, context.get_value_type(kind).as_pointer()))
    entries, start = Entries(context, builder, kind), builder.bitcast(address, kind.entry.as_pointer())
    for index in entries.indices():
        entries[index] = builder.load(builder.gep(start, [entries.flat(*index)]), align=8)
    return entries.value()


def _store(context: Any, builder: Any, kind: Any, address: Any, value: Any) -> None:
    if _is_tuple(kind):
        for k, part in enumerate(_parts(builder, kind, address)):
            _store(context, builder, *part, builder.extract_value(value, k))
    elif isinstance(kind, MatrixType):
        entries, start = Entries(context, builder, kind, value), builder.bitcast(address, kind.entry.as_pointer())
        for index in entries.indices():
            builder.store(entries[index], builder.gep(start, [entries.flat(*index)]), align=8)
    else:
        builder.store(value, builder.bitcast(address, value.type.as_pointer()))


def _offset(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.gep(arguments[0], [builder.mul(index, INDEX(words_in(signature.args[0].kind)))])


def _is_indexed(pointer: Any, index: Any) -> bool:
    return isinstance(pointer, PointerType) and isinstance(index, types.Integer)


def _is_record(kind: Any) -> bool:
    return hasattr(kind, "fields") and _is_tuple(kind) and any(isinstance(x, MatrixType) or _is_record(x) for x in kind)


def _sum_type(a: Any, b: Any) -> Any:
    return a if _is_indexed(a, b) or (_is_record(a) and a == b) else None


def _add_records(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    sums = [
        context.get_function(operator.add, part(part, part))(builder, [builder.extract_value(x, k) for x in arguments])
        for k, part in enumerate(signature.return_type)
    ]
    return context.make_tuple(builder, signature.return_type, sums)


for _function in (operator.add, operator.iadd):
    type_callable(_function)(lambda _: _sum_type)
    lower_builtin(_function, PointerType, types.Integer)(_offset)
    for _tuple in (types.NamedTuple, types.NamedUniTuple):
        lower_builtin(_function, _tuple, _tuple)(_add_records)

type_callable(operator.getitem)(lambda _: lambda pointer, index: pointer.kind if _is_indexed(pointer, index) else None)
type_callable(operator.setitem)(
    lambda _: lambda pointer, index, value: types.none if _is_indexed(pointer, index) else None
)


@lower_builtin(operator.getitem, PointerType, types.Integer)
def _get_item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return _load(context, builder, signature.return_type, _offset(context, builder, signature, arguments))


@lower_builtin(operator.setitem, PointerType, types.Integer, types.Any)
def _set_item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = signature.args[0].kind
    value = context.cast(builder, arguments[2], signature.args[2], kind)
    _store(context, builder, kind, _offset(context, builder, signature, arguments), value)
    return context.get_dummy_value()


@infer_getattr
class _Attributes(AttributeTemplate):
    key = PointerType

    def generic_resolve(self, pointer: PointerType, name: str) -> Any:  # type: ignore[override]
        names = getattr(pointer.kind, "fields", ())
        return pointer.kind[names.index(name)] if name in names else None


def _entry(builder: Any, pointer: PointerType, address: Any, name: str) -> tuple[Any, Any]:
    place = pointer.kind.fields.index(name)
    return pointer.kind[place], builder.gep(address, [INDEX(sum(map(words_in, pointer.kind.types[:place])))])


@lower_getattr_generic(PointerType)
def _get_entry(context: Any, builder: Any, pointer: PointerType, address: Any, name: str) -> Any:
    return _load(context, builder, *_entry(builder, pointer, address, name))


@lower_setattr_generic(PointerType)
def _set_entry(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    kind, address = _entry(builder, signature.args[0], arguments[0], name)
    _store(context, builder, kind, address, context.cast(builder, arguments[1], signature.args[1], kind))


@intrinsic
def cast(_: Any, pointer: Any, like: Any) -> Any:
    """The same address, as a pointer to values of the type of ``like``."""
    return PointerType(like)(pointer, like), lambda context, builder, signature, arguments: arguments[0]


@intrinsic
def words(_: Any, value: Any) -> Any:
    """The words that a value takes."""
    return types.intp(value), lambda *_: INDEX(words_in(value))


def _zero(context: Any, builder: Any, kind: Any) -> Any:
    if _is_tuple(kind):
        return context.make_tuple(builder, kind, [_zero(context, builder, part) for part in kind])
    if not isinstance(kind, MatrixType):
        return context.get_constant_null(kind)
    entries = Entries(context, builder, kind)
    for index in entries.indices():
        entries[index] = DOUBLE(0.0)
    return entries.value()


@intrinsic
def zeros_like(_: Any, like: Any) -> Any:
    """Zeros of the same type."""
    return like(like), lambda context, builder, *_: _zero(context, builder, like)


def opener(kind_of: Callable[[int, int], Any]) -> Any:
    """A compiled function from an address and two constant sizes to a pointer of the kind that they give."""

    def typing(_: Any, address: Any, n: Any, m: Any) -> Any:
        pointer = PointerType(kind_of(n.literal_value, m.literal_value))
        return pointer(address, n, m), lambda context, builder, _, arguments: builder.inttoptr(arguments[0], _ADDRESS)

    return intrinsic(prefer_literal=True)(typing)
