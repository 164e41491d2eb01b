"""Tests run side by side, but one that starts an MPI job has the machine to itself.

Ranks wait for each other by spinning. Beside a busy process each collective call then costs a time slice,
which makes a job of seconds take minutes.
"""

import fcntl
from contextlib import contextmanager

_held = []


@contextmanager
def shared(folder):
    with open(folder / "cores.lock", "a") as lock, open(folder / "queue.lock", "a") as queue:
        _acquire(lock, queue, fcntl.LOCK_SH)
        _held[:] = lock, queue
        try:
            yield
        finally:
            _held.clear()


def take_all():
    """Wait for the other workers' tests to end, and keep new ones out until this test ends."""
    if _held:
        fcntl.flock(_held[0], fcntl.LOCK_UN)
        _acquire(*_held, fcntl.LOCK_EX)
        _held.clear()


def _acquire(lock, queue, kind):
    # The queue keeps a stream of short tests from overtaking one that waits.
    fcntl.flock(queue, fcntl.LOCK_EX)
    fcntl.flock(lock, kind)
    fcntl.flock(queue, fcntl.LOCK_UN)
