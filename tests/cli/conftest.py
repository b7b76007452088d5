import json

import pytest
from click.testing import CliRunner

from semiflex.cli.main import main


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "120")
    for name in ("FORCE_COLOR", "NO_COLOR", "TTY_COMPATIBLE", "TTY_INTERACTIVE"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def write(tmp_path):
    def write(name, content):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return name

    return write


@pytest.fixture
def run():
    """Runs `semiflex plan` and checks its exit status. A string is split at spaces; a path is kept whole."""

    def run(*arguments, status=0, stdin=None):
        words = [
            word for each in arguments for word in (each.split() if isinstance(each, str) else [str(each)])
        ]
        result = CliRunner().invoke(main, ["plan", *words], input=stdin, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run


@pytest.fixture
def plan(run):
    return lambda *arguments, **options: json.loads(run(*arguments, "--output json", **options).stdout)


@pytest.fixture
def refusal(run):
    """What the command says as it refuses its input."""

    def refusal(*arguments, **options):
        result = run(*arguments, status=2, **options)
        assert result.stdout == ""
        return result.stderr

    return refusal
