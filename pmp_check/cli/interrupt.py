"""Stop at once on Ctrl-C, SIGTERM or SIGHUP, even inside a long call into IPOPT or LAPACK."""

import contextlib
import os
import signal
import socket
import sys
import threading

# As in a shell, the exit code is this plus the number of the signal.
SIGNALLED = 128
# What each signal makes the command say. Windows has no SIGHUP.
LAST_WORDS = {signal.SIGINT: "interrupted", signal.SIGTERM: "terminated"}
if hasattr(signal, "SIGHUP"):
    LAST_WORDS[signal.SIGHUP] = "hung up"


def exit_on_signals() -> None:
    """Python runs signal handlers only between bytecodes of the main thread. The signal also writes
    to a socket, though, and that wakes another thread while compiled code is busy."""
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.fileno())
    threading.Thread(target=_watch, args=(reader, writer), daemon=True).start()
    for number in LAST_WORDS:
        # Under nohup, SIGHUP is ignored, and must stay so.
        if number == signal.SIGINT or signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _stand_still)


def _stand_still(*_: object) -> None:
    """Keep the main thread from starting a file, or reporting the workers' end as a crash."""
    threading.Event().wait()


def _watch(reader: socket.socket, _keep_open: socket.socket) -> None:
    number = 0
    while number not in LAST_WORDS:
        number = reader.recv(1)[0]
    with contextlib.suppress(Exception):
        _clean_up()
        new_line = "\n" if os.isatty(2) else ""  # After the line of progress.
        os.write(2, f"{new_line}{LAST_WORDS[signal.Signals(number)]}\n".encode())
    os._exit(SIGNALLED + number)


def _clean_up() -> None:
    """Only what has been imported can have work under way."""
    if discard := getattr(sys.modules.get("transcribe.formats.files"), "discard_unfinished", None):
        discard()
    if children := getattr(sys.modules.get("multiprocessing"), "active_children", None):
        for child in children():
            child.kill()
