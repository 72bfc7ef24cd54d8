"""A digest of a Python function that a trace calls, and so cannot look into.

It covers the function's code and all that the code refers to, which another process can compare.
What the function gets from outside the process cannot be covered, so it has to be recognised.
"""

import dis
import functools
import hashlib
import sys
import types
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from rrmd_jax._util import trees

# The functions of these packages depend only on their arguments, so their names stand for them.
_KNOWN_PACKAGES = frozenset(
    {"abc", "bisect", "builtins", "cmath", "collections", "copy", "copyreg", "dataclasses"}
    | {"decimal", "enum", "fractions", "functools", "itertools", "logging", "math", "numbers"}
    | {"operator", "statistics", "types", "typing", "warnings"}
    | {"equinox", "jax", "jaxlib", "ml_dtypes", "mpmath", "numpy", "pandas", "scipy", "sklearn"}
)
# pandas keeps its text in the arrays of this module.
_ARROW = "pyarrow.lib"
# Those among their functions that read files, or reach variables by their names.
_READERS = frozenset(
    {"__import__", "eval", "exec", "globals", "input", "open"}
    | {"fromfile", "fromregex", "genfromtxt", "load", "loadtxt", "memmap", "open_memmap"}
    | {"load_npz", "load_svmlight_file", "loadmat", "mmread", "netcdf_file", "read"}
    | {"DataSource", "ExcelFile", "FortranFile", "HDFStore"}
    | {"OSFile", "input_stream", "memory_map"}
)
# It changes no value, unlike the rest of its module.
_HARMLESS = "time.sleep"
_PLAIN = (types.NoneType, types.EllipsisType, bool, int, float, complex, str, bytes)
_DESCRIBED = (np.dtype, np.generic, jax.ShapeDtypeStruct)
_ATTRIBUTE_LOADS = ("LOAD_ATTR", "LOAD_METHOD")


class UnverifiableError(Exception):
    """The function may depend on something that no digest covers. The message names it."""


def digest(function: Callable) -> str:
    return _Digests().of(function)


def only_checks(function: Callable) -> bool:
    """Whether it is one of `equinox.error_if`, which raises or else leaves its values alone."""
    return getattr(function, "__module__", None) == "equinox._errors"


class _Digests:
    def __init__(self) -> None:
        self._seen: dict[int, tuple[Any, str]] = {}  # The value is kept, lest its id be reused.

    def of(self, value: Any) -> str:
        if type(value) in _PLAIN or isinstance(value, _DESCRIBED):
            return repr(value)
        if id(value) not in self._seen:
            self._seen[id(value)] = value, "a cycle"
            text = "\0".join(self._of_parts(value))
            self._seen[id(value)] = value, hashlib.sha256(text.encode()).hexdigest()
        return self._seen[id(value)][1]

    def _of_parts(self, value: Any) -> list[str]:
        try:
            if type(value) in (set, frozenset):
                return sorted(map(self.of, value))
            return [type(value).__name__, *map(self.of, _parts(value))]
        except UnverifiableError:
            raise
        except Exception:  # An object that cannot be taken apart may raise anything.
            raise UnverifiableError(f"an object of the class {type(value).__qualname__}") from None


def _parts(value: Any) -> Any:
    """The values that make this one what it is."""
    if type(value) in (tuple, list):
        return value
    if type(value) in (dict, types.MappingProxyType):
        return value.items()
    if isinstance(value, jax.Array | np.memmap) or type(value) is np.ndarray:
        return _array_parts(np.asarray(trees.raw_keys(value)))
    if isinstance(value, types.CodeType):
        counts = value.co_argcount, value.co_kwonlyargcount, value.co_exceptiontable
        return value.co_code, value.co_consts, value.co_names, value.co_varnames, counts
    if isinstance(value, types.FunctionType):
        return _function_parts(value)
    if isinstance(value, type):
        return _class_parts(value)
    if isinstance(value, types.ModuleType):
        return [_known_name(value.__name__, "")]
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if isinstance(value, jax.tree_util.PyTreeDef):
        return value.node_data(), value.children()
    return _object_parts(value)


def _array_parts(array: np.ndarray) -> tuple:
    if array.dtype.hasobject:
        return array.shape, array.tolist()
    return array.shape, array.dtype, hashlib.sha256(np.ravel(array).view(np.uint8).data).digest()


def _function_parts(function: types.FunctionType) -> list:
    # `functools.wraps` may have given it another function's `__module__`.
    module, code = function.__globals__.get("__name__", ""), function.__code__
    cells = {
        name: cell.cell_contents
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True)
        if cell != types.CellType()  # It has no value yet.
    }
    if _is_library(module):
        return [_known_name(module, code.co_qualname), cells]
    used = _references(code, function.__builtins__ | function.__globals__, cells)
    return [code, function.__defaults__, function.__kwdefaults__, vars(function), *used]


def _references(code: types.CodeType, names: dict, cells: dict) -> Iterator[Any]:
    """What the code takes from outside itself. Of a module, that is the attribute that it reads."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for place, step in enumerate(steps):
        scope = {"LOAD_GLOBAL": names, "LOAD_NAME": names, "LOAD_DEREF": cells}.get(step.opname)
        if step.opname == "IMPORT_NAME":  # The module becomes a local variable.
            yield [_known_name(step.argval, name) for name in ("", *code.co_names)]
        elif scope is not None and step.argval in scope:
            value = scope[step.argval]
            for later in steps[place + 1 :]:
                if not isinstance(value, types.ModuleType) or later.opname not in _ATTRIBUTE_LOADS:
                    break
                if _is_library(value.__name__):
                    _known_name(value.__name__, later.argval)
                value = getattr(value, later.argval, None)
            yield value
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _references(inner, names, cells)


def _class_parts(kind: type) -> list:
    if _is_library(kind.__module__):
        return [_known_name(kind.__module__, kind.__qualname__)]
    # Python keeps its own records under such names, and adds to them as the class is used.
    members = {
        name: member
        for name, member in vars(kind).items()
        if (callable(member) or not name.startswith(("__", "_abc_")))
        and not isinstance(member, types.MemberDescriptorType)
    }
    return [kind.__bases__, members]


def _object_parts(value: Any) -> list:
    kind = type(value)
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, functools.cached_property):
        return [value.func]
    if _is_library(kind.__module__) and hasattr(value, "__wrapped__"):  # As by `jax.jit`.
        return [kind, value.__wrapped__]
    if isinstance(value, np.ufunc):
        if value.__name__.endswith("(vectorized)"):
            raise UnverifiableError("numpy.frompyfunc")
        return [value.__name__]
    state = value.__reduce_ex__(4)  # As `pickle` would take it apart.
    if isinstance(state, str):  # It is known by its name, as a compiled function is.
        return [_known_name(getattr(value, "__module__", None) or kind.__module__, state)]
    return [kind, *(list(part) if isinstance(part, Iterator) else part for part in state)]


def _is_library(module: str) -> bool:
    """Whether a module's code is never followed."""
    package = module.partition(".")[0]
    return package in _KNOWN_PACKAGES or package in sys.stdlib_module_names or module == _ARROW


def _known_name(module: str, name: str) -> str:
    """The name, if it can stand for what it names."""
    whole = f"{module}.{name}".strip(".")
    package = module.partition(".")[0].lstrip("_")  # Python has the compiled part of `x` in `_x`.
    is_known = package in _KNOWN_PACKAGES or module == _ARROW or whole == _HARMLESS
    if not is_known or name in _READERS or name.startswith("read_"):
        raise UnverifiableError(whole)
    return name or module
