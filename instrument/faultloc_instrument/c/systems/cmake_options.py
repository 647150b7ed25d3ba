"""The options of a CMake build: the user's own, those of presets, and those that switch tests on."""

from __future__ import annotations

import json
import re
from contextlib import suppress
from pathlib import Path

from .base import DOWNLOADS, text_of

_ENTRY = re.compile(r"^([\w.+-]+):(\w+)=(.*?)\r?$", re.MULTILINE)
_CARRIED = re.compile(
    r"CMAKE_(BUILD_TYPE|(C|CXX)_(FLAGS|STANDARD|COMPILER)|(EXE|SHARED)_LINKER_FLAGS|PREFIX_PATH|MODULE_PATH"
    r"|TOOLCHAIN_FILE|POSITION_INDEPENDENT_CODE)"
)
_SWITCH = re.compile(r"(\w+_)?((UNIT|BUILD|ENABLE)_?)?TEST(S|ING|_?SUITE)?(_ENABLED?)?", re.IGNORECASE)
_NOT_A_SWITCH = re.compile(
    r"DISABLE|SKIP|WITHOUT|(^|_)(NO|FUZZ\w*|BENCH\w*|PERF\w*|NET\w*|ONLINE|LONG|SLOW|CUDA|INSTALL|VALGRIND|gtest|gmock)_",
    re.IGNORECASE,
)
_FETCHES = re.compile(
    r"\bfile\s*\(\s*DOWNLOAD|\bGIT_REPOSITORY\b|\bURL\s+\"?(https?|ftp|\$)|\bCPM(Add|Find)Package|\bhunter_add_package"
    rf"|\bconan_cmake_|{DOWNLOADS}",
    re.IGNORECASE | re.MULTILINE,
)
_COMMAND = re.compile(r'^[ \t]*(\w+)\s*\(((?:"(?:\\.|[^"\\])*"|[^()"]|\([^()]*\))*)\)', re.MULTILINE)
_CACHING = re.compile(r"\w*option|\w*(check|try|find|fetchcontent)_\w+|include")


def cached_commands(text: str) -> list[str]:
    """The commands of a script whose results CMake may keep in its cache, and those that set what they read.

    If these stay as they are, CMake can follow an edit by itself, such as a new test or version.
    """
    commands = [(name.lower(), " ".join(words.split())) for name, words in _COMMAND.findall(text)]
    caching = [one for one in commands if _CACHING.fullmatch(one[0]) or "CACHE" in one[1].split()]
    read = {word for _, words in caching for word in re.findall(r"\w+", words)}

    def feeds(name: str, words: str) -> bool:
        names = words.split()[:2]
        return name in ("set", "list") and any(one in read or one.startswith("CMAKE_REQUIRED") for one in names)

    return [f"{name}({words})" for name, words in commands if (name, words) in caching or feeds(name, words)]


def read_cache(folder: Path) -> dict[str, tuple[str, str]]:
    """The type and value of each entry of a build folder's cache."""
    return {name: (kind, value) for name, kind, value in _ENTRY.findall(text_of(folder / "CMakeCache.txt"))}


def chosen_options(folder: Path) -> list[str]:
    """The entries of a build folder's cache that its user may have set, as arguments of `cmake`."""
    cache, options = read_cache(folder), []
    for name, (kind, value) in sorted(cache.items()):
        own = kind in ("BOOL", "STRING", "UNINITIALIZED") or name.endswith(("_DIR", "_ROOT"))
        own = own and not name.startswith(("CMAKE_", "FETCHCONTENT_")) and f"{name}-ADVANCED" not in cache
        known = value and kind not in ("INTERNAL", "STATIC") and not value.endswith("NOTFOUND")
        if known and (own or _CARRIED.fullmatch(name)) and str(folder) not in value:
            options.append(f"-D{name}:{kind}={value}")
    fetched = sorted(folder.glob("_deps/*-src"))  # they need not be fetched again
    return options + [f"-DFETCHCONTENT_SOURCE_DIR_{path.name[:-4].upper()}={path}" for path in fetched]


def presets(source: Path) -> list[tuple[str, bool]]:
    """The configure presets that need no package manager, best first, and whether each is plainly the one to use."""
    found, tested = [], set()
    for name in ("CMakeUserPresets.json", "CMakePresets.json"):
        text = text_of(source / name)
        with suppress(ValueError, TypeError, AttributeError, KeyError):
            document = {} if re.search("vcpkg|conan", text, re.IGNORECASE) else json.loads(text)
            found += [one["name"] for one in document.get("configurePresets", ()) if not one.get("hidden")]
            tested |= {one.get("configurePreset") for one in document.get("testPresets", ())}
    found = [
        name for name in found if not re.search("win|msvc|vs\\d|mac|xcode|android|ios|wasm|arm|tidy|lint|ci-", name)
    ]
    found.sort(key=lambda name: (name not in tested, not re.search("default|dev|debug|test", name, re.IGNORECASE)))
    return [(name, len(found) == 1 or name in tested or name == "default") for name in found[:2]]


def test_switches(folder: Path, top_script: str) -> list[str]:
    """The options that are off, or that the script asks for without declaring, whose names suggest tests."""
    values = dict.fromkeys(re.findall(r"(?im)^\s*if\s*\(\s*(\w+)\s*\)", top_script), ("BOOL", "")) | read_cache(folder)
    return [
        name
        for name, (kind, value) in values.items()
        if kind == "BOOL" and value.upper() in ("OFF", "FALSE", "NO", "0", "")
        if _SWITCH.fullmatch(name) and not _NOT_A_SWITCH.search(name)
    ]


def downloads(option: str, folder: Path) -> bool:
    """Whether code that an option guards, in a project's scripts, fetches something."""
    modules = {file.stem: file for file in folder.rglob("*.cmake") if "CMakeFiles" not in file.parts}
    fetching = {
        name.lower()
        for file in (*modules.values(), folder / "CMakeLists.txt")
        for name, body in re.findall(r"(?is)\b(?:function|macro)\s*\(\s*(\w+)(.*?)\bend(?:function|macro)", _code(file))
        if _FETCHES.search(body)
    }
    seen: set[tuple[Path, bool]] = set()

    def reaches(file: Path, guarded: bool) -> bool:
        if (file, guarded) in seen:
            return False
        seen.add((file, guarded))
        conditions: list[bool] = []
        for command in _COMMAND.finditer(_code(file)):
            word, arguments = command[1].lower(), command[2]
            if word == "if":
                conditions.append(option in re.findall(r"\w+", arguments))
            elif word == "elseif" and conditions:
                conditions[-1] |= option in re.findall(r"\w+", arguments)
            elif word == "endif" and conditions:
                conditions.pop()
            guarded |= word == "return" and any(conditions)  # `if(NOT OPTION) return()` guards all that follows
            inside = guarded or any(conditions)
            if inside and (word in fetching or _FETCHES.search(command[0])):
                return True
            first = re.sub(r'"|\$\{\w+\}/?', "", next(iter(arguments.split()), ""))
            if word == "add_subdirectory" and reaches(file.parent / first / "CMakeLists.txt", inside):
                return True
            if word in ("include", "configure_file"):
                other = modules.get(Path(first).stem, file.parent / first)
                if other.name.endswith((".cmake", ".txt.in", ".cmake.in")) and reaches(other, inside):
                    return True
        return False

    return reaches(folder / "CMakeLists.txt", False)


def _code(file: Path) -> str:
    return re.sub(r"(?m)^\s*#.*|\s#[^\"\n]*$", "", text_of(file))
