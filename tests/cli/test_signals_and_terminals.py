"""The command among terminals, signals, full disks and notebooks."""

import logging
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from support import COMMAND

from pmp_check.cli import progress
from transcribe import log

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full and terminals")
# Seconds after which a test that hangs is given up.
PATIENCE = 120

# A command with a file under way and two workers that never finish.
BUSY = """
import os, pathlib, threading
from pmp_check.cli import commands, main
from transcribe.formats.files import write_atomically
from transcribe.parallel import open_process_pool, run_each

def forever(_):
    os.write(1, b"working\\n")
    threading.Event().wait()

def busy(_):
    with write_atomically(pathlib.Path("result.json")), open_process_pool(2) as pool:
        run_each(forever, range(2), pool)

if __name__ == "__main__":
    commands.dispatch = busy
    main()
"""


@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP", "SIGKILL"])
def test_a_signal_to_the_command_alone_ends_its_workers(tmp_path, name):
    number = getattr(signal, name)
    if signal.getsignal(number) == signal.SIG_IGN:
        pytest.skip("the command would inherit that this signal is ignored")
    (tmp_path / "busy.py").write_text(BUSY)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "busy.py"], cwd=tmp_path, text=True, **pipes) as process:
        started = [process.stdout.readline() for _ in range(2)]
        process.send_signal(number)
        # The workers hold the pipes too, so this returns only once they have ended.
        _, err = process.communicate(timeout=PATIENCE)
    assert started == ["working\n"] * 2 and "Traceback" not in err
    if name != "SIGKILL":
        assert process.returncode == 128 + number
        assert [path.name for path in tmp_path.iterdir()] == ["busy.py"]


@pytest.mark.parametrize(
    "line", ["solve parking --json", "examples", "solve nowhere --json", "--version", "run --help"]
)
def test_a_full_disk(line):
    with Path("/dev/full").open("w") as full:
        done = subprocess.run(
            [*COMMAND, *line.split()], stdout=full, stderr=subprocess.PIPE, text=True
        )
    assert done.returncode == 2 and done.stderr.count("\n") == 1
    assert done.stderr.startswith("error: the standard output cannot be written")


def enter_phase(name):
    with log.phase(logging.getLogger("transcribe"), name):
        pass


def test_a_full_disk_for_the_message_too():
    with Path("/dev/full").open("w") as full:
        assert subprocess.run([*COMMAND, "examples"], stdout=full, stderr=full).returncode == 2


@pytest.mark.parametrize("backend", ["module://matplotlib_inline.backend_inline", "inline"])
def test_a_plot_under_a_notebooks_backend(tmp_path, backend):
    arguments = [*COMMAND, "solve", "parking", "--plot", tmp_path / "a.png"]
    done = subprocess.run(arguments, env=os.environ | {"MPLBACKEND": backend}, capture_output=True)
    assert done.returncode == 0 and (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.fixture
def terminal():
    """The screen's side of a terminal, and the program's."""
    screen, program = os.openpty()
    with os.fdopen(screen, "rb", buffering=0) as reader, os.fdopen(program, "w") as writer:
        yield reader, writer


def read_until(screen, end):
    shown = b""
    while end not in shown:
        shown += screen.read(1)
    return shown.decode()


@pytest.mark.parametrize("quiet", [0, 1e6], ids=["long", "short"])
def test_only_a_long_job_shows_its_phase(terminal, quiet):
    screen, program = terminal
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(progress, "STATUS_DELAY_SECONDS", quiet)
        patch.setattr(sys, "stdout", program)
        patch.setattr(sys, "stderr", program)
        with progress.progress("solving") as advance:
            advance(1, 3)
            enter_phase("polishing")
            if not quiet:
                assert read_until(screen, b"polishing").endswith(" s, 1 of 3 done, polishing")
        print("end", flush=True)
    rest = read_until(screen, b"end")
    assert rest == "end" if quiet else rest.endswith("   \rend")


def test_a_pipe_shows_no_progress(monkeypatch, capfd):
    monkeypatch.setattr(progress, "STATUS_DELAY_SECONDS", 0)
    with progress.progress("solving") as advance:
        enter_phase("polishing")
    assert advance is None and capfd.readouterr() == ("", "")
