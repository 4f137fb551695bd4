"""Starting jobs with a time limit, and seeing that nothing of them is left."""

import contextlib
import os
import signal
import subprocess
import sys
import time
import uuid
from pathlib import Path

TESTS = Path(__file__).resolve().parents[1]
JOBS = TESTS / "parallel" / "jobs"
BIN = Path(sys.executable).parent


def survivors(mark):
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if mark.encode() in (process / "environ").read_bytes():
                found.append(int(process.name))
    return found


def launch(ranks, *arguments, interrupt=False, limit=240, cwd=JOBS, **variables):
    """Run Python on some ranks, or alone for `None`, and return its exit code and its output.

    With `interrupt`, it gets Ctrl-C when it has printed a line, and `limit` counts from then.
    """
    mark = uuid.uuid4().hex
    environment = os.environ | {
        "JOB_MARK": mark,
        "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
        "PYTHONPATH": os.pathsep.join(map(str, [TESTS, TESTS / "parallel", JOBS])),
        **variables,
    }
    launcher = [] if ranks is None else [BIN / "mpiexec", "-n", ranks]
    process = subprocess.Popen(
        list(map(str, [*launcher, sys.executable, *arguments])),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        cwd=cwd,
        env=environment,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        if interrupt:
            assert process.stdout.readline() == "ready\n"
            time.sleep(0.5)
            os.killpg(process.pid, signal.SIGINT)
        output = process.communicate(timeout=limit)[0]
        deadline = time.monotonic() + 10
        while survivors(mark) and time.monotonic() < deadline:
            time.sleep(0.1)
        assert survivors(mark) == [], output
    finally:
        for pid in survivors(mark):
            with contextlib.suppress(OSError):
                os.kill(pid, signal.SIGKILL)
        process.wait()
    return process.returncode, output
