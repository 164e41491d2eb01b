"""Signs of life during a long step, from a process of their own.

A thread could not give them, because the solver libraries hold Python's lock throughout a factorization.
This file is that process's whole program, and imports nothing of lsmor.
"""

import queue
import subprocess
import sys
import threading
from contextlib import suppress
from time import perf_counter

SILENCE = 3.0
"""After so many seconds without a line, the heartbeat prints one."""

_SHOWN, _QUIET = "+", "-"


class Heartbeat:
    def __init__(self) -> None:
        command = [sys.executable, "-I", "-S", __file__, str(SILENCE)]
        # In a session of its own it gets no signal that is meant for the job. It ends when its pipe closes.
        self._process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, start_new_session=True
        )

    def tell(self, activity: str, was_shown: bool = False) -> None:
        """Say what the job is doing now, and whether it has just printed a line itself."""
        assert self._process.stdin
        with suppress(OSError):
            line = f"{_SHOWN if was_shown else _QUIET}{' '.join(activity.split())}\n"
            self._process.stdin.write(line.encode(errors="replace"))
            self._process.stdin.flush()

    def close(self) -> None:
        self._process.communicate()


def _beat(silence: float) -> None:
    lines: queue.SimpleQueue[str] = queue.SimpleQueue()

    def listen() -> None:
        for line in sys.stdin.buffer:
            lines.put(line.decode())
        lines.put("")

    threading.Thread(target=listen, daemon=True).start()
    start = last = perf_counter()
    activity, is_terminal = "", sys.stderr.isatty()
    while True:
        try:
            line = lines.get(timeout=max(last + silence - perf_counter(), 0))
            if not line:
                return
            activity, last = line[1:].strip(), perf_counter() if line[0] == _SHOWN else last
        except queue.Empty:
            pass
        if perf_counter() >= last + silence:
            text, last = f"[{perf_counter() - start:7.1f} s] still {activity or 'working'}", perf_counter()
            sys.stderr.write(f"\r\x1b[K{text}\r" if is_terminal else f"{text}\n")
            sys.stderr.flush()


if __name__ == "__main__":
    with suppress(OSError):
        _beat(float(sys.argv[1]))
