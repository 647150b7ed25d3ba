import base64
import json
from dataclasses import asdict, replace
from urllib.parse import quote

import pytest

from faultloc_instrument.runs.masked import masked
from faultloc_instrument.runs.run import BlindSpot, CompilerWarning, Edit, Stack, TestResult, Trial, Value
from faultloc_instrument.system.masking import Secrets
from support.repos import make_run

TOKEN = "made-up/Zq81\\x+Lm40Rt77Vb02Kd95Wy63Hn18"


@pytest.mark.parametrize(
    "name", ["API_TOKEN", "AWS_SECRET_ACCESS_KEY", "PGPASSWORD", "db_pass", "OPENAI_API_KEY", "MYSQL_PWD", "GH_PAT"]
)
def test_names_that_look_secret(name):
    assert Secrets({name: "hunter22"}).mask("got 'hunter22'") == f"got '<${name}>'"


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("PWD", "/home/someone"),
        ("GIT_AUTHOR_NAME", "Somebody"),
        ("TOKENIZERS_PARALLELISM", "disabled"),
        ("KEYBOARD", "dvorak"),
        ("SSH_AUTH_SOCK", "/run/agent"),
        ("USE_TOKEN", "true"),
        ("GOOGLE_APPLICATION_CREDENTIALS", __file__),
        ("HOMEPAGE", "https://example.org:8080/a@b"),
    ],
)
def test_what_is_no_secret(name, value):
    assert Secrets({name: value}).mask(f"got {value}") == f"got {value}"


@pytest.mark.parametrize(
    "shown",
    [
        repr(TOKEN),
        json.dumps(TOKEN),
        quote(TOKEN, safe=""),
        f"'{TOKEN[:11]}...{TOKEN[-5:]}'",
        f"Skipping 14 identical characters: {TOKEN[14:30]}!",
        *(base64.b64encode(f"{user}:{TOKEN}".encode()).decode() for user in ("a", "ab", "abc")),
    ],
)
def test_no_telling_part_of_a_changed_or_shortened_secret_is_left(shown):
    left = Secrets({"API_TOKEN": TOKEN}).mask(f"assert {shown} == 1").replace("<$API_TOKEN>", "")

    assert left.startswith("assert ") and left.endswith(" == 1")
    assert len(left.removeprefix("assert ").removesuffix(" == 1").replace("Skipping 14 identical characters", "")) <= 16
    assert not any(TOKEN[at : at + 5] in left for at in range(8, len(TOKEN) - 4))


def test_a_password_in_a_url_and_a_key_of_several_lines():
    secrets = Secrets({"DATABASE_URL": "postgres://shop:p%40ssw0rd@db/shop", "SSH_KEY": "AAAAB3NzaC1y\nc2EAAAADAQAB"})

    assert (
        secrets.mask("postgres://shop:p%40ssw0rd@db, p@ssw0rd") == "postgres://shop:<$DATABASE_URL>@db, <$DATABASE_URL>"
    )
    assert secrets.mask(repr("AAAAB3NzaC1y\nc2EAAAADAQAB")) == r"'<$SSH_KEY>\n<$SSH_KEY>'"


def test_every_text_of_a_run_is_masked_and_its_tests_keep_one_name():
    secret = "made-up-Zq81Lm40"
    name = f"test_a.py::test_login[{secret}]"
    test = TestResult(name, "failed", "error", secret, stacks=(Stack("caused by", (), secret),), command=f"t {name}")
    run = replace(
        make_run({"a.py": f"x = 1\nkey = '{secret}'\ny = 2\n"}, {test: {"a.py": [3]}}),
        warnings=(secret,),
        trials=(Trial("a.py", 2, secret, secret, 1),),
        repairs=(Trial("a.py", 2, secret, secret, 1, 1),),
        compiler_warnings=(CompilerWarning("a.c", 2, secret),),
        edited_texts={".env": secret},
        setup={"build": secret},
        blind_spots=(BlindSpot("subprocess", secret, secret, (name,)),),
        values=(Value("a.py", 2, name, "key", secret, secret),),
        edits=(Edit("a.py", 2, 2, secret, "", secret, (name,)),),
    )

    safe = masked(run, {"API_TOKEN": secret})

    assert "Zq81" not in repr(asdict(safe))
    assert {safe.tests[0].id} == {*safe.edits[0].tests, *safe.blind_spots[0].tests, safe.values[0].test}
    assert safe.sources[0].lines[1:3] == ["key = '<$API_TOKEN>'", "y = 2"]


def test_a_password_that_is_a_word_leaves_code_and_names_alone():
    test = TestResult("test_postgres.py::test_a", "failed", message="bad password postgres")
    run = masked(make_run({"a.py": "import postgres\n"}, {test: {}}), {"PGPASSWORD": "postgres"})

    assert (run.sources[0].text, run.tests[0].id) == ("import postgres\n", test.id)
    assert run.tests[0].message == "bad password <$PGPASSWORD>"
