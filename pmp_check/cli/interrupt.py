"""Stop at once on Ctrl-C, SIGTERM or SIGHUP, even inside a long call into IPOPT or LAPACK."""

import contextlib
import os
import signal
import socket
import sys
import threading

# As in a shell, the exit code is this plus the number of the signal.
SIGNAL_EXIT_BASE = 128
# The signals that stop the command, and what it prints for each. Windows has no SIGHUP.
SIGNAL_MESSAGES = {signal.SIGINT: "interrupted", signal.SIGTERM: "terminated"}
if hasattr(signal, "SIGHUP"):
    SIGNAL_MESSAGES[signal.SIGHUP] = "hung up"


def exit_on_signals() -> None:
    """Start a thread that cleans up and ends the process as soon as a stopping signal arrives.

    A handler alone would not do: Python runs it only between bytecodes of the main thread. But the
    signal's number is written at once to the wakeup socket, which another thread can read while
    compiled code is busy.
    """
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.fileno())
    threading.Thread(target=_wait_and_exit, args=(reader, writer), daemon=True).start()
    for number in SIGNAL_MESSAGES:
        # Under nohup, SIGHUP is ignored, and must stay so.
        if number == signal.SIGINT or signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _block_main_thread)


def _block_main_thread(*_: object) -> None:
    """Handle a signal by waiting for ever, while another thread ends the process.

    The main thread then cannot start a file, or report the end of the workers as a crash.
    """
    threading.Event().wait()


def _wait_and_exit(reader: socket.socket, _writer: socket.socket) -> None:
    """Wait for a stopping signal's number on `reader`, then clean up, say so and end the process.

    `_writer` is the other end of the socket. It is passed only so that it is not garbage collected.
    """
    number = 0
    while number not in SIGNAL_MESSAGES:
        number = reader.recv(1)[0]
    with contextlib.suppress(Exception):
        _clean_up()
        new_line = "\n" if os.isatty(2) else ""  # After the line of progress.
        os.write(2, f"{new_line}{SIGNAL_MESSAGES[signal.Signals(number)]}\n".encode())
    os._exit(SIGNAL_EXIT_BASE + number)


def _clean_up() -> None:
    """Delete the files that are half written, and kill the worker processes.

    Nothing is imported for this, since only a module that is already loaded can have work under
    way. It may be only partly loaded, hence `getattr`.
    """
    files = sys.modules.get("transcribe.formats.files")
    if discard_unfinished := getattr(files, "discard_unfinished", None):
        discard_unfinished()
    multiprocessing = sys.modules.get("multiprocessing")
    if active_children := getattr(multiprocessing, "active_children", None):
        for child in active_children():
            child.kill()
