"""How a CPU kernel reads and writes arrays. Nothing here checks bounds."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from gpubad._backend.kernels.cpu.code import BOOL, Code, Value, suffix_of, type_of


class Memory:
    """An array's elements, by their offset from its first. Indexing gives scalars. Numbers may be
    stored in either order of bytes."""

    def __init__(self, code: Code, address: Value, dtype: np.dtype) -> None:
        self._code, self.dtype, self._swapped = code, dtype.newbyteorder("="), not dtype.isnative
        as_integers = dtype == BOOL or self._swapped
        self._stored = np.dtype(f"i{dtype.itemsize}") if as_integers else dtype
        self._type, self._address = type_of(self._stored), address
        self._first = code.named(f"inttoptr {address} to {self._type}*")

    def address_of(self, offset: Any) -> Value:
        return self._code.apply("add", self._address, offset * self.dtype.itemsize)

    def _pointer(self, offset: Any, kind: str) -> str:
        code, own = self._code, self._type
        element = code.named(f"getelementptr {own}, {own}* {self._first}, {code.number(offset)}")
        if kind != own:
            element = code.named(f"bitcast {own}* {element} to {kind}*")
        return f"{kind}* {element}"

    def _swap(self, value: Value) -> Value:
        swap = self._code.call(f"bswap.{suffix_of(value.dtype, value.lanes)}", value.type, value)
        return self._code.compute(swap, value.dtype, value.lanes)

    def _bits_as(self, value: Value, dtype: np.dtype) -> Value:
        cast = f"bitcast {value} to {type_of(dtype, value.lanes)}"
        return self._code.compute(cast, dtype, value.lanes)

    def _read(self, instruction: str, lanes: int = 0) -> Value:
        return self._as_read(self._code.compute(instruction, self._stored, lanes))

    def _as_read(self, value: Value) -> Value:
        if self._swapped:
            return self._bits_as(self._swap(value), self.dtype)
        return value != 0 if self.dtype == BOOL else value

    def _as_stored(self, value: Value) -> Value:
        if self._swapped:
            return self._swap(self._bits_as(self._code.cast(value, self.dtype), self._stored))
        return self._code.cast(value, self._stored)

    def __getitem__(self, offset: Any) -> Value:
        return self._read(f"load {self._type}, {self._pointer(offset, self._type)}, align 1")

    def __setitem__(self, offset: Any, value: Any) -> None:
        value = self._as_stored(self._code.number(value, self.dtype))
        self._code.do(f"store {value}, {self._pointer(offset, self._type)}, align 1")

    def _lanes(self, offset: Any) -> tuple[bool, str, str]:
        """Whether they are scattered, the pointer or the pointers, and an intrinsic's suffix."""
        code, own, lanes = self._code, self._type, self._code.lanes
        whole = suffix_of(self._stored, lanes)
        if not getattr(offset, "lanes", 0):
            return False, self._pointer(offset, type_of(self._stored, lanes)), f"{whole}.p0{whole}"
        each = code.named(f"getelementptr {own}, {own}* {self._first}, {offset}")
        return True, f"<{lanes} x {own}*> {each}", f"{whole}.v{lanes}p0{suffix_of(self._stored)}"

    def load(self, offset: Any, mask: Value | None = None) -> Value:
        """The vector that starts there, or for a vector of offsets their elements. Lanes outside
        `mask` are not read, and are zero."""
        code, kind = self._code, type_of(self._stored, self._code.lanes)
        scattered, pointer, suffix = self._lanes(offset)
        if mask is None and not scattered:
            return self._read(f"load {kind}, {pointer}, align 1", code.lanes)
        args = (pointer, "i32 1", mask or code.vector(True, BOOL), f"{kind} zeroinitializer")
        name = f"masked.{'gather' if scattered else 'load'}.{suffix}"
        return self._read(code.call(name, kind, *args), code.lanes)

    def load_apart(self, offsets: Iterable[Value]) -> Value:
        """A vector of these elements. With AVX2, a gather can take twice as long."""
        code, kind = self._code, type_of(self._stored, self._code.lanes)
        vector = "undef"
        for lane, offset in enumerate(offsets):
            own = code.named(f"load {self._type}, {self._pointer(offset, self._type)}, align 1")
            vector = code.named(f"insertelement {kind} {vector}, {self._type} {own}, i32 {lane}")
        return self._as_read(Value(code, vector, self._stored, code.lanes))

    def store(self, offset: Any, value: Any, mask: Value | None = None) -> None:
        code, (scattered, pointer, suffix) = self._code, self._lanes(offset)
        value = self._as_stored(code.vector(value, self.dtype))
        if mask is None and not scattered:
            code.do(f"store {value}, {pointer}, align 1")
            return
        args = (value, pointer, "i32 1", mask or code.vector(True, BOOL))
        code.do(code.call(f"masked.{'scatter' if scattered else 'store'}.{suffix}", "void", *args))

    def prefetch(self, offset: Any) -> None:
        """Asks for the cache line of that element, which need not exist."""
        args = (self._pointer(offset, "i8"), "i32 0", "i32 2", "i32 1")  # to read, into L2, as data
        self._code.do(self._code.call("prefetch.p0i8", "void", *args))
