"""A run without the secrets that its tests' environment held."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace

from ..system.masking import Secrets
from .run import Run, TestResult, Trial


def masked(run: Run, environment: Mapping[str, str] = os.environ) -> Run:
    """The run as it may be stored or shown. Paths, line numbers and coverage stay as they are.

    Mask last: a test whose parameter held a secret has another id afterwards, and cannot be run again by it.
    """
    secrets = Secrets(environment)
    if not secrets:
        return run
    mask = secrets.mask

    def name(test: str) -> str:
        function, bracket, parameters = test.partition("[")
        return secrets.mask_code(function) + bracket + secrets.mask_whole(parameters)

    def names(tests: Iterable[str]) -> tuple[str, ...]:
        return tuple(map(name, tests))

    def result(test: TestResult) -> TestResult:
        test_id, command = name(test.id), secrets.mask_whole(test.command)
        if (test_id, command, "", ()) == (test.id, test.command, test.message, test.stacks):
            return test
        stacks = tuple(replace(stack, message=mask(stack.message)) for stack in test.stacks)
        return replace(test, id=test_id, command=command, message=mask(test.message), stacks=stacks)

    def trial(one: Trial) -> Trial:
        return replace(one, change=mask(one.change), code=secrets.mask_code(one.code))

    history = run.history and replace(
        run.history, commits=tuple(replace(c, subject=secrets.mask_whole(c.subject)) for c in run.history.commits)
    )
    return replace(
        run,
        history=history,
        edited_texts={path: secrets.mask_whole(text) for path, text in run.edited_texts.items()},
        sources=tuple(replace(source, text=secrets.mask_code(source.text)) for source in run.sources),
        tests=tuple(map(result, run.tests)),
        warnings=tuple(map(mask, run.warnings)),
        trials=tuple(map(trial, run.trials)),
        repairs=tuple(map(trial, run.repairs)),
        compiler_warnings=tuple(replace(one, text=mask(one.text)) for one in run.compiler_warnings),
        setup={key: secrets.mask_whole(value) for key, value in run.setup.items()},
        blind_spots=tuple(
            replace(spot, what=mask(spot.what), remedy=mask(spot.remedy), tests=names(spot.tests))
            for spot in run.blind_spots
        ),
        values=tuple(replace(v, test=name(v.test), shown=mask(v.shown), contrast=mask(v.contrast)) for v in run.values),
        edits=tuple(
            replace(edit, diff=mask(edit.diff), subject=mask(edit.subject), tests=names(edit.tests))
            for edit in run.edits
        ),
    )
