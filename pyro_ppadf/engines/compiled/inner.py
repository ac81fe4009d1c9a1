"""Compiling the functions that only compiled code calls.

Numba would optimise each of them and make its machine code, and do both again within every caller. Here that is left
to the entry point, which nearly halves the wait. Where numba lacks the methods that are replaced, only that is lost.
"""

from typing import Any

from numba.core import codegen, compiler, types
from numba.core.dispatcher import Dispatcher
from numba.core.registry import cpu_target

_OPTIONS = {"nopython": True, "error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


class _Library(codegen.JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Pipeline(compiler.Compiler):
    def compile_extra(self, func: Any) -> Any:
        self.state.flags.no_compile = True
        self.state.library = _Library(self.state.targetctx.codegen(), func.__qualname__)
        result = super().compile_extra(func)._replace(entry_point=lambda: None)  # callers find it by this key
        self.state.targetctx.insert_user_function(result.entry_point, result.fndesc, [result.library])
        return result


class _Inner(Dispatcher):
    """Compiles once for all values of a constant argument, where numba would compile once for each."""

    targetdescr = cpu_target

    def add_overload(self, cres: Any) -> None:
        self.overloads[tuple(cres.signature.args)] = cres  # Python has nothing to call

    def get_call_template(self, args: Any, kws: Any) -> Any:
        return super().get_call_template(tuple(map(types.unliteral, args)), kws)


def marker(**options: Any) -> Any:
    """A decorator for such functions."""
    return lambda function: _Inner(function, targetoptions=_OPTIONS | options, pipeline_class=_Pipeline)
