"""Tiny projects for the tests of experiments and seeding."""

import shutil

import pytest

from faultloc_instrument.request import Request
from faultloc_instrument.system.git import git
from support.pyprojects import interpreter, write

GRADE_IN_C = {
    "grade.c": """
        int grade(int score, int bonus) {
            score += bonus;
            if (score > 50)  // here
                return 1;
            return 0;
        }
        """,
    "test_grade.c": """
        #include <stdlib.h>
        int grade(int score, int bonus);
        int main(int count, char **words) {
            return grade(atoi(words[1]), 10) != atoi(words[2]);
        }
        """,
    "Makefile": "check: grade.o test_grade.o\n\t$(CC) -o check grade.o test_grade.o\n",
    "tests.txt": "./check 40 1\n./check 39 0\n./check 41 1\n",
}


def project(root, files, python=None, **options):
    """Write the files, and return a request to run their tests."""
    return Request(write(root, files), python or interpreter(), **options)


def c_project(root, monkeypatch):
    """A C project whose first test fails."""
    if not all(map(shutil.which, ("gcc", "gcov", "make"))):
        pytest.skip("needs gcc, gcov and make")
    monkeypatch.setenv("XDG_CACHE_HOME", str(root.parent / "cache"))
    return Request(write(root, GRADE_IN_C), build="make", test_list=root / "tests.txt")


def committed(request):
    """Make the project a repository of one commit."""
    for command in (["init"], ["add", "."], ["-c", "user.name=a", "-c", "user.email=a@b", "commit", "-m", "x"]):
        git(request.root, *command)
    return request


def marked(run, mark):
    """The path and number of each line that ends in a comment of this word."""
    return [
        (source.path, number)
        for source in run.sources
        for number, line in enumerate(source.lines, 1)
        if line.endswith((f"# {mark}", f"// {mark}"))
    ]
