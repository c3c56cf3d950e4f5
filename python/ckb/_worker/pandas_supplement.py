"""The pieces of a pandas table that Parquet would change, pickled inside the Parquet file.

They lie between the last row group and the footer. Readers find row groups by the offsets in the
footer, so they never look there, and the result stays one file with one digest. ckb's note in the
footer lists each piece with its name, its stored and its full length, and its digest.
"""

import hashlib
import importlib
import io
import os
import pickle
import sys
from typing import Any, BinaryIO

# Their objects are plain data, as the standard library's are, which any stage that has pandas can load.
DATA_PACKAGES = {"numpy", "pandas", "pyarrow", "pytz", "dateutil"}
# A Parquet file ends with the length of its footer, and then `PAR1`.
TAIL = 8

Index = dict[str, list[Any]]


class Pickler(pickle.Pickler):
    def __init__(self, file: BinaryIO) -> None:
        super().__init__(file, protocol=4)
        self.other_class: str | None = None

    def reducer_override(self, value: Any) -> Any:
        owner = value if isinstance(value, type) or hasattr(type(value), "__get__") else type(value)
        if not holds_plain_data(str(getattr(owner, "__module__", None) or "builtins").partition(".")[0]):
            self.other_class = getattr(owner, "__name__", "object")
        return NotImplemented


def holds_plain_data(package: str) -> bool:
    # A project's `code.py` or `types.py` has the name of a standard module, and is none.
    file = getattr(sys.modules.get(package), "__file__", None) or os.__file__
    is_standard = package in sys.stdlib_module_names and file.startswith(os.path.dirname(os.__file__) + os.sep)
    return is_standard or package in DATA_PACKAGES


def pickled(piece: Any) -> tuple[bytes, str | None]:
    """Also gives the name of a class in it that is more than plain data, if there is one."""
    pickler = Pickler(buffer := io.BytesIO())
    pickler.dump(piece)
    return buffer.getvalue(), pickler.other_class


def pack(pieces: dict[str, bytes]) -> tuple[Index, bytes]:
    arrow = importlib.import_module("pyarrow")
    packed = {name: arrow.compress(piece, "zstd", asbytes=True) for name, piece in pieces.items()}
    index = {name: [len(packed[name]), len(piece), hashlib.sha256(piece).hexdigest()] for name, piece in pieces.items()}
    return index, b"".join(packed.values())


def seek_footer(file: BinaryIO) -> int:
    file.seek(-TAIL, os.SEEK_END)
    return file.seek(-TAIL - int.from_bytes(file.read(4), "little"), os.SEEK_END)


def insert(path: str, packed: bytes) -> None:
    with open(path, "r+b") as file:
        start = seek_footer(file)
        footer = file.read()
        file.seek(start)
        file.write(packed)
        file.write(footer)


def read(path: str, index: Index, wanted: list[str]) -> dict[str, Any]:
    arrow, pieces = importlib.import_module("pyarrow"), {}
    with open(path, "rb") as file:
        start = seek_footer(file) - sum(length for length, _, _ in index.values())
        for name, (length, full_length, _) in index.items():
            if name in wanted:
                file.seek(start)
                pieces[name] = pickle.loads(arrow.decompress(file.read(length), full_length, "zstd"))
            start += length
    return pieces
