import signal

import pytest

from faultloc_instrument.errors import CollectionError
from faultloc_instrument.system.processes import describe_status, is_running, run_command


def test_status_and_the_end_of_the_output(tmp_path):
    finished = run_command(["sh", "-c", "echo first; echo last >&2; exit 3"], cwd=tmp_path, output_limit=5)
    assert (finished.status, finished.timed_out, finished.output) == (3, False, "last\n")


def test_a_command_may_save_its_work_when_time_is_up(tmp_path):
    script = "trap 'echo saved; exit' TERM; sleep 60 & wait"
    finished = run_command(["sh", "-c", script], cwd=tmp_path, timeout=0.5, grace=30)
    assert finished.timed_out and finished.output == "saved\n"


def test_a_command_that_ignores_the_request_is_killed(tmp_path):
    finished = run_command(["sh", "-c", "trap '' TERM; sleep 60"], cwd=tmp_path, timeout=0.5, grace=0.1)
    assert finished.timed_out and finished.status == -signal.SIGKILL


def test_background_processes_and_daemons_end_with_the_command(tmp_path):
    finished = run_command(["sh", "-c", "sleep 60 & echo $!; setsid sleep 60 & echo $!; sleep 0.2"], cwd=tmp_path)
    assert [is_running(int(pid)) for pid in finished.output.split()] == [False, False]


def test_a_missing_program_is_named(tmp_path):
    with pytest.raises(CollectionError, match="Cannot start no-such-program"):
        run_command(["no-such-program"], cwd=tmp_path)


def test_words_for_a_status():
    assert describe_status(2) == "exited with status 2"
    assert describe_status(-signal.SIGSEGV) == "was killed by SIGSEGV"
