"""NumPy's .npz archives, checked before NumPy reads them. Nothing is unpickled.

NumPy believes an array's header before the checksum has been compared, and never compares it if a
damaged header makes it stop short. zipfile leaves out the members that a damaged directory hides.
"""

import os
import struct
from pathlib import Path
from zipfile import BadZipFile, ZipFile

import numpy as np
from numpy.lib import format as npy

from solvers.support.errors import InputError

# The record that ends a zip file: its mark, and the number of members up to 0xFFFF.
_END_MARK, _END_RECORD = b"PK\x05\x06", struct.Struct("<10xH10x")
_MOST = 0xFFFF  # Of members in that record, and of bytes in the comment after it.
_BLOCK_BYTES = 1 << 20


def read_arrays(
    path: Path, what: str, remedy: str, only: str | None = None
) -> dict[str, np.ndarray]:
    """The arrays of an archive that sdre wrote, or `only` one, exactly as they were written."""
    arrays = {}
    try:
        with ZipFile(path) as archive:
            for member in list_members(path, archive):
                if only and member != f"{only}.npy":
                    continue
                verify(archive, member)
                with archive.open(member) as file:
                    arrays[member.removesuffix(".npy")] = npy.read_array(file, allow_pickle=False)
    except MemoryError:
        raise
    except PermissionError as error:
        raise InputError(f"{what} cannot be read ({error.strerror})") from None
    # zipfile raises a dozen kinds, by where the damage lies, and may blame a password or a version.
    except Exception as error:
        raise InputError(f"{what} is missing or damaged; {remedy}") from error
    return arrays


def list_members(path: Path, archive: ZipFile) -> list[str]:
    """The names of the members, provided that none is hidden or misnamed."""
    names = archive.namelist()
    with path.open("rb") as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - _END_RECORD.size - _MOST))
        tail = file.read()
    (count,) = _END_RECORD.unpack_from(tail, tail.rindex(_END_MARK))
    if count not in (len(names), _MOST):
        raise BadZipFile(f"it lists {len(names)} of its {count} arrays")
    for member in archive.infolist():
        archive.open(member).close()  # Compares the name with the member's own copy of it.
    return names


def verify(archive: ZipFile, member: str) -> None:
    """Read a member to its end, which is where zipfile compares the checksum."""
    with archive.open(member) as file:
        while file.read(_BLOCK_BYTES):
            pass
