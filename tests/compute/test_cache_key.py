"""What changes a kernel's key, and what does not. Nothing here but the last test compiles."""

import types

import numba
import pytest

from streamd.compute import cache
from streamd.compute.cache_key import UndescribableError, key_of
from streamd.compute.kernels import kernel

SOURCE = """
import enum, math
from typing import NamedTuple
import numba, numpy as np
from numba.extending import intrinsic
from streamd.compute.kernels import kernel, lean_kernel, step, subroutine

class Side(enum.Enum):
    PAYER = 1

class Level(enum.IntEnum):
    HIGH = 2

class Span(NamedTuple):
    first: int
    last: int = 9

LEVEL = Level.HIGH
SPAN = Span(3, 4)
TABLE = np.array([5, 6], np.int32)
SCALE = np.float32(0.5)
ROUND = np.floor
SHIFT = 7

def emit(builder, value):
    return builder.shl(value, value.type(SHIFT))

@intrinsic
def shifted(typing_context, value):
    return value(value), lambda context, builder, signature, values: emit(builder, values[0])

def adder(amount):
    return step(lambda value: value + amount)

add = adder(8)

@step
def difference(left, right, weight=10):
    return (left - right) * weight

@numba.njit(fastmath=False, locals={"part": numba.int64})
def rest(values):
    part = values[1:].sum()
    return part

@kernel
def total(values):
    '''A docstring.'''
    known = values[0] in {11, 12}
    parts = Side.PAYER.value + LEVEL + SPAN.first + Span(0).last + TABLE[0] + ROUND(SCALE) + 0.0
    return known + parts + add(shifted(rest(values))) + difference(left=1, right=settings.RATE)
"""
CODEGEN = numba.njit(lambda: 0).targetctx.codegen()


def key(source=SOURCE, arguments=(numba.int64[::1],), rate=1):
    settings = types.ModuleType("settings")
    settings.RATE = rate
    names = {"__name__": "example", "settings": settings}
    exec(compile(source, "example.py", "exec", dont_inherit=True), names)
    return key_of(names["total"], arguments, CODEGEN)


def edited(old, new):
    assert SOURCE.count(old) == 1
    return key(SOURCE.replace(old, new))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("PAYER = 1", "PAYER = 2"),
        ("HIGH = 2", "HIGH = 3"),
        ("values[1:]", "values[2:]"),
        ("values[1:]", "values[1::2]"),
        ("{11, 12}", "{11, 13}"),
        ("+ 0.0", "+ -0.0"),
        ("Span(3, 4)", "Span(4, 3)"),
        ("last: int = 9", "last: int = 8"),
        ("[5, 6]", "[5, 7]"),
        ("np.int32", "np.uint32"),
        ("np.float32(0.5)", "np.float64(0.5)"),
        ("np.floor", "np.ceil"),
        ("np.floor", "math.floor"),
        ("SHIFT = 7", "SHIFT = 6"),
        ("builder.shl", "builder.lshr"),
        ("adder(8)", "adder(9)"),
        ("weight=10", "weight=11"),
        (
            "left, right, weight=10):\n    return (left - right)",
            "right, left, weight=10):\n    return (right - left)",
        ),
        ("@kernel", "@lean_kernel"),
        ("@step", "@subroutine"),
        ("fastmath=False", "fastmath={'nnan'}"),
        ("numba.int64}", "numba.int8}"),
        ("@intrinsic", "@intrinsic(prefer_literal=True)"),
    ],
)
def test_an_edit_that_changes_the_machine_code_changes_the_key(old, new):
    assert edited(old, new) != key()


def test_so_does_a_constant_of_another_module():
    assert key(rate=2) != key()


def test_so_does_a_step_or_an_enum_that_is_an_argument():
    def with_argument(value, definition):
        names = {"__name__": "example"}
        exec(f"import enum, numba\n{definition}", names)
        return key(arguments=(numba.typeof(eval(value, names)),))

    for value, definition in (
        ("Side.A", "Side = enum.IntEnum('Side', dict(A={}))"),
        ("one", "one = numba.njit(lambda: {})"),
    ):
        first, again, other = (with_argument(value, definition.format(n)) for n in (1, 1, 2))
        assert first == again != other


@pytest.mark.parametrize(
    "setting", ["OPT", "BOUNDSCHECK", "LOOP_VECTORIZE", "DEBUGINFO_DEFAULT", "ADDED_NEXT_YEAR"]
)
def test_so_does_a_setting_of_numba(setting, monkeypatch):
    before = key()
    monkeypatch.setattr(numba.config, setting, 2, raising=False)
    assert key() != before


def test_the_key_survives_what_leaves_the_machine_code_alone(monkeypatch):
    before = key()
    assert edited("A docstring.", "Another.") == before
    assert edited("@kernel", "UNUSED = object()\n\n# A comment.\n@kernel") == before
    assert edited("@kernel", "first = object()  # also an attribute\n@kernel") == before
    monkeypatch.setattr(numba.config, "CACHE_DIR", "elsewhere")
    monkeypatch.setattr(numba.config, "NUMBA_DEFAULT_NUM_THREADS", 64)
    assert key() == before


@pytest.mark.parametrize(
    "value", ["object()", "[7]", "np.array([None])", "type('Own', (), {})", "(1, {})"]
)
def test_a_value_of_an_unknown_kind_is_refused_by_name(value):
    with pytest.raises(UndescribableError, match="SHIFT"):
        edited("SHIFT = 7", f"SHIFT = {value}")


def doubled(value):
    """Its compiled version is elsewhere, where the key does not see it."""


@numba.extending.overload(doubled)
def compiled_doubled(value):
    return lambda value: 2 * value


def test_a_kernel_without_a_key_runs_and_warns_and_is_never_stored(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "cache_folder", lambda: tmp_path)
    with pytest.warns(RuntimeWarning, match="compiled at every start.*doubled"):
        assert kernel(lambda value: doubled(value))(21) == 42
    assert not list(tmp_path.iterdir())
