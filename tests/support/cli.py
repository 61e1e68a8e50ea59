"""Running the command line in this process."""

import contextlib
import io
import json
from dataclasses import dataclass
from pathlib import Path

from keygrove.cli.main import main

REPOSITORY = Path(__file__).parents[2]


@dataclass
class Result:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


def keygrove(*arguments, expect=0):
    """Run one command and check its exit code; `expect=None` accepts any."""
    out, err = (io.TextIOWrapper(io.BytesIO(), encoding="utf-8", write_through=True) for _ in range(2))
    code = 0
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code or 0
    result = Result(code, *(stream.buffer.getvalue().decode(errors="replace") for stream in (out, err)))
    assert "failed unexpectedly" not in result.err, result.err
    assert expect in (None, code), f"exit {code}\n{result.out}\n{result.err}"
    return result
