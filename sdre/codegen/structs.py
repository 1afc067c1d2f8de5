"""C structs in NumPy's memory. The compiler says where their members lie."""

import ctypes
from collections.abc import Mapping

import numpy as np

Members = Mapping[str, type]


def members_of(groups: Mapping[type, Mapping[str, str]]) -> dict[str, type]:
    """Each member's type, from their names by type and by the struct that they are part of."""
    return {
        struct + name: kind
        for kind, structs in groups.items()
        for struct, names in structs.items()
        for name in names.split()
    }


def layout_source(struct: str, members: Members) -> str:
    """C for the size of a struct, and then the place and the size of each of these members."""
    places = "".join(
        f"    offsetof({struct}, {name}), sizeof((({struct} *)0)->{name}),\n" for name in members
    )
    head = f"#include <stddef.h>\n\nconst size_t {struct}_layout[] = {{sizeof({struct}),\n"
    return f"{head}{places}}};\n"


def layout_of(library: ctypes.CDLL, struct: str, members: Members) -> np.dtype:
    """The struct as a record, in which each member is a flat array."""
    size, *places = (ctypes.c_size_t * (1 + 2 * len(members))).in_dll(library, f"{struct}_layout")
    formats = [
        (kind, (length // np.dtype(kind).itemsize,))
        for kind, length in zip(members.values(), places[1::2], strict=True)
    ]
    names, offsets = list(members), places[::2]
    return np.dtype({"names": names, "formats": formats, "offsets": offsets, "itemsize": size})


class Struct:
    """``struct[name]`` is a flat view of a member.

    Attributes
    ----------
    memory : ndarray of bytes
        The whole struct, which starts as zeros.
    pointer
        What C takes. It is valid as long as this object lives.
    """

    def __init__(self, layout: np.dtype) -> None:
        self.memory = np.zeros(layout.itemsize, np.uint8)
        self.pointer = ctypes.c_void_p(self.memory.ctypes.data)
        self._record = self.memory.view(layout)[0]
        self._targets: dict[str, np.ndarray] = {}

    def __getitem__(self, name: str) -> np.ndarray:
        member: np.ndarray = self._record[name]
        return member

    def update(self, values: Mapping[str, np.ndarray | float], prefix: str = "") -> None:
        for name, value in values.items():
            self._record[prefix + name][:] = value

    def point(self, name: str, array: np.ndarray) -> None:
        """Let a member point to a contiguous array, which is then kept alive."""
        assert array.flags.c_contiguous
        self._targets[name], self[name][0] = array, array.ctypes.data

    def load(self, memory: np.ndarray) -> None:
        """Take another struct's contents, but keep the arrays that this one points to."""
        self.memory[:] = memory
        for name, array in self._targets.items():
            self[name][0] = array.ctypes.data

    def copy(self) -> "Struct":
        """A struct with the same contents, which points to the same arrays."""
        twin = Struct(self._record.dtype)
        twin.memory[:], twin._targets = self.memory, dict(self._targets)
        return twin
