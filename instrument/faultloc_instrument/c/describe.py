"""Run after each link: writes down which of a program's functions are test code, and which framework it uses.

The files go into one folder, under the program's tag, which is the start of its build id. `TAG.roles` is for the
runtime, and has one byte for every eight bytes of code. `TAG.json` is for the collector. This module is started for
every link, so it imports little.
"""

from __future__ import annotations

import json
import mmap
import os
import re
import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress

from .counters.notes import UnreadableError, read_notes
from .roles import VENDORED, is_framework, is_test_code

OTHER, PRODUCT, TEST, CASE = range(4)

# For each framework, a symbol that gives it away, and the symbols of its cases and fixtures if they can be told.
_FRAMEWORKS = {
    "googletest": (rb"_ZN7testing8internal23MakeAndRegisterTestInfo", r"(8TestBody|5SetUp|8TearDown)Ev$"),
    "doctest": (rb"_ZN7doctest6detail7regTest", r"DOCTEST_(ANON|AUTOGEN)_(FUNC|TMP)_\d+(I.*)?v$"),
    "catch2": (rb"_ZN5Catch7AutoReg", r"(C_A_T_C_H_.*T_E_S_T_+|CATCH2_INTERNAL_(TEMPLATE_)?TEST_)\d+(I.*|4testE)?v$"),
    "utest": (b"utest_state\0", ""),
    "greatest": (b"greatest_set_exact_name_match\0", ""),  # before 1.5 it cannot select just one case
    "munit": (rb"munit_suite_main", ""),
    "unity": (b"UnityTestMatches\0", ""),
}
_TEST_FUNCTION = re.compile(r"test_\w+|\w+_tests?|\w+[a-z]Test")
_SYMBOL_TABLE, _NOTE, _FUNCTION, _BUILD_ID = 2, 7, 2, 3


class _Elf:
    """The build id and the symbols of a linked file."""

    def __init__(self, data: mmap.mmap) -> None:
        self._data, self._wide = data, data[4] == 2
        start = struct.unpack_from("=Q" if self._wide else "=I", data, 40 if self._wide else 32)[0]
        size, count = struct.unpack_from("=HH", data, 58 if self._wide else 46)
        layout = "=4xI16xQQI" if self._wide else "=4xI8xIII"
        sections = [struct.unpack_from(layout, data, start + n * size) for n in range(count)]
        notes = [struct.unpack_from("=5I", data, at) for kind, at, size, _ in sections if kind == _NOTE and size >= 20]
        self.tag = next(note[4] >> 1 for note in notes if (note[0], note[2]) == (4, _BUILD_ID))
        _, at, size, link = next(section for section in sections if section[0] == _SYMBOL_TABLE)
        self._symbols = data[at : at + size]
        self.names = data[sections[link][1] : sections[link][1] + sections[link][2]]

    def functions(self) -> Iterator[tuple[str, int, str]]:
        """The name and address of each function, and for a static one the name of the file that was compiled."""
        unit = ""
        for row in struct.iter_unpack("=IBxHQ8x" if self._wide else "=II4xBxH", self._symbols):
            name, info, section, address = row if self._wide else (row[0], row[2], row[3], row[1])
            if section and info & 15 in (_FUNCTION, 4):
                text = os.fsdecode(self.names[name : self.names.index(b"\0", name)])
                if info & 15 == _FUNCTION:
                    yield text, address, "" if info >> 4 else unit
                else:
                    unit = text.rpartition("/")[2]


def describe(program: str, folder: str, tree: str) -> None:
    """Write the tables of a program that was linked from sources in `tree`."""
    with open(program, "rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        elf = _Elf(data)
        objects = {data[data.rfind(b"\0", 0, end.start()) + 1 : end.start()] for end in re.finditer(rb"\.gcda\0", data)}
    framework = next((name for name, (symbol, _) in _FRAMEWORKS.items() if symbol in elf.names), "")
    cases = re.compile(_FRAMEWORKS[framework][1]) if framework and _FRAMEWORKS[framework][1] else None
    os.makedirs(folder, exist_ok=True)
    defined = _definitions(sorted(map(os.fsdecode, objects)), tree, folder)
    if cases and not any(map(cases.search, defined)):  # another version of the framework
        cases = None
    roles: dict[int, int] = {}
    tests: dict[int, tuple[str, str, int]] = {}
    for name, address, unit in elf.functions():
        if not (found := defined.get(name)):
            continue
        role, path, line = next((one for one in found if one[1].endswith(f"/{unit}")), found[0])
        if cases:
            role = CASE if cases.search(name) else OTHER
        elif name.startswith(("_GLOBAL__", "_Z41__static_init", "__cxx_global", "greatest_", "utest_register_")):
            role = OTHER
        elif role == PRODUCT and _TEST_FUNCTION.fullmatch(name) and path in {one[1] for one in defined.get("main", ())}:
            role = TEST  # tests at the foot of the file that they test
        roles[address >> 3] = role
        if role >= TEST:
            tests[address] = (name, path, line)
    table = bytearray(max(roles, default=0) + 1)
    for slot, role in roles.items():
        table[slot] = role
    table[0] = OTHER if tests or PRODUCT not in table else PRODUCT  # for a function whose address is a stub's
    stem = f"{folder}/{elf.tag:08x}"
    about = {"path": os.path.abspath(program), "framework": framework, "tests": tests}
    for suffix, content in ((".roles", bytes(table)), (".json", json.dumps(about).encode())):
        with open(f"{stem}.{os.getpid()}", "wb") as out:
            out.write(content)
        os.replace(out.name, stem + suffix)
    with suppress(OSError):  # stacks need the program, even if a recipe deletes it once it has run
        os.link(program, f"{stem}.elf")


def kept_name(stem: str) -> str:
    """The name of the spare link to an object's notes, given its path without `.gcno`."""
    return f"{zlib.crc32(os.fsencode(stem)):08x}.notes"


def _definitions(objects: list[str], tree: str, folder: str) -> dict[str, list[tuple[int, str, int]]]:
    """For each symbol in the objects' notes: the role, file and line of every function that has it."""
    defined: dict[str, list[tuple[int, str, int]]] = {}
    for stem in objects:
        try:
            with open(f"{stem}.gcno", "rb") as stream:
                notes = read_notes(stream.read(), graphs=False)
        except (OSError, UnreadableError):
            continue
        with suppress(OSError):  # some scripts clean up after their tests
            os.link(f"{stem}.gcno", draft := f"{folder}/{os.getpid()}")
            os.replace(draft, f"{folder}/{kept_name(stem)}")
            os.unlink(draft)  # if both were one file, it is still there
        files = {name: _file(name, notes.folder, stem, tree) for name in {one.file for one in notes.functions}}
        for function in notes.functions:
            defined.setdefault(function.name, []).append((*files[function.file], function.line))
    return defined


def _file(name: str, folder: str, stem: str, tree: str) -> tuple[int, str]:
    """The role and full path of a source. clang does not say where it ran, so look around the object."""
    folders = [folder] if folder else [os.getcwd(), *(stem[: at.start()] for at in re.finditer("/", stem))][::-1]
    paths = (os.path.realpath(os.path.join(base, name)) for base in folders)
    path = next((path for path in paths if path.startswith(f"{tree}/") and os.path.isfile(path)), "")
    inside = path[len(tree) + 1 :]
    if not path or is_framework(inside):
        return OTHER, path
    with open(path, encoding="latin-1") as stream:
        if is_test_code(inside, stream.read()):
            return TEST, path
    return OTHER if VENDORED.fullmatch(inside) else PRODUCT, path
