"""Stop at once on Ctrl-C, even inside a long call into IPOPT or LAPACK."""

import contextlib
import os
import signal
import socket
import sys
import threading

INTERRUPTED = 130


def exit_on_interrupt() -> None:
    """Python runs signal handlers only between bytecodes of the main thread. The signal also writes
    to a socket, though, and that wakes another thread while compiled code is busy."""
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    once = threading.Lock()

    def stop(*_: object) -> None:
        if not once.acquire(blocking=False):
            return
        with contextlib.suppress(Exception):
            _clean_up()
        os._exit(INTERRUPTED)

    def watch(_keep_open: socket.socket) -> None:
        while reader.recv(1) != bytes([signal.SIGINT]):
            pass
        stop()

    # After an abrupt exit, Python's tracker frees what the workers shared; it need not say so.
    quiet = filter(None, [os.environ.get("PYTHONWARNINGS"), "ignore:resource_tracker"])
    os.environ["PYTHONWARNINGS"] = ",".join(quiet)
    signal.signal(signal.SIGINT, stop)
    signal.set_wakeup_fd(writer.fileno())
    threading.Thread(target=watch, args=(writer,), daemon=True).start()


def _clean_up() -> None:
    """Only what has been imported can have work under way."""
    if discard := getattr(sys.modules.get("transcribe.formats.files"), "discard_unfinished", None):
        discard()
    if children := getattr(sys.modules.get("multiprocessing"), "active_children", None):
        for child in children():
            child.kill()
    os.write(2, b"\x1b[?25h\ninterrupted\n" if os.isatty(2) else b"interrupted\n")
