"""Start a job in a process that has already loaded the libraries.

Importing NumPy, SciPy, Matplotlib and pandas takes longer than most jobs do. So a run on one
machine keeps a server that has imported them, and each job is a fresh fork of it. Without a server,
as on a cluster, the job runs in the process that asked for it, with the same result.

``python -m refield.workflow.workers`` runs the job that its standard input describes.
"""

import atexit
import gc
import io
import json
import os
import select
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

_ADDRESS = "REFIELD_WORKERS"
#: Libraries size their pools of threads from these as they load. Snakemake sets them for each job.
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_PRELOADED = (
    *("refield.workflow.job", "numba", "pandas", "astropy.io.fits", "ducc0", "pyfftw"),
    *("scipy.interpolate", "scipy.ndimage", "scipy.optimize", "scipy.sparse", "scipy.stats"),
)
#: The most bytes in the path of a socket.
_LONGEST_ADDRESS = 100


def start_server() -> None:
    """Serve the jobs that this process starts from now on, until it ends."""
    # Elsewhere it is not safe to fork once the system's numerical libraries are loaded.
    if sys.platform != "linux":
        return
    if _ADDRESS in os.environ:  # A run within a run shares the outer one's.
        return
    folder = tempfile.mkdtemp(prefix="refield-")  # No other user can reach into it.
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    if len(os.fsencode(address := str(Path(folder, "workers")))) > _LONGEST_ADDRESS:
        return
    # Listening starts here, so that the first jobs can wait while the server loads.
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(address)
        listener.listen()
        server = subprocess.Popen(
            [sys.executable, "-m", __name__, str(listener.fileno())],
            stdin=subprocess.PIPE,
            pass_fds=[listener.fileno()],
            env=os.environ | dict.fromkeys(_THREADS, "1"),
        )
    os.environ[_ADDRESS] = address
    atexit.register(server.communicate)  # This closes its input, which tells it to end.


def submit(request: str) -> int:
    """Run a job, with this process's folder, environment and output. Return its exit code."""
    code = None
    if connection := _connect():
        message = {"request": request, "folder": str(Path.cwd()), "environment": dict(os.environ)}
        with connection, suppress(ConnectionError):  # The server ended before it took the job.
            socket.send_fds(connection, [b"."], [sys.stdout.fileno(), sys.stderr.fileno()])
            connection.sendall(json.dumps(message).encode() + b"\n")
            code = int(connection.recv(16) or -signal.SIGKILL)
    if code is None:
        _run(request)
        return 0
    if code < 0:
        print(f"The job was ended by {signal.Signals(-code).name}.", file=sys.stderr)
    return code if code >= 0 else 128 - code


def _run(request: str) -> None:
    import_module("refield.workflow.job").run_alone(request)


def _connect() -> socket.socket | None:
    if _ADDRESS not in os.environ or os.environ.get(_THREADS[0]) != "1":
        return None
    connection = socket.socket(socket.AF_UNIX)
    try:
        connection.connect(os.environ[_ADDRESS])
    except OSError:
        connection.close()
        return None
    return connection


def _serve(listener: socket.socket) -> str | None:
    """Fork for each client, until the input closes. In a fork, it returns the job to run."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C needs no traceback from here.
    _preload()
    running: dict[int, tuple[int, socket.socket]] = {}
    while True:
        # The end of a job closes its pipe. A connection can be read only if its client has gone.
        clients = {connection: job for job, connection in running.values()}
        ready = select.select([sys.stdin, listener, *running, *clients], [], [])[0]
        if sys.stdin in ready:
            break
        for pipe, (job, connection) in list(running.items()):
            if connection in ready:
                os.kill(job, signal.SIGKILL)
            if connection in ready or pipe in ready:
                code = os.waitstatus_to_exitcode(os.waitpid(job, 0)[1])
                with connection, suppress(OSError):
                    connection.sendall(str(code).encode())
                os.close(pipe)
                del running[pipe]
        if listener in ready:
            connection = listener.accept()[0]
            try:
                streams = socket.recv_fds(connection, 1, 2)[1]
                with connection.makefile("rb") as file:
                    message = json.loads(file.readline())
            except (OSError, ValueError):  # The client was stopped while it spoke.
                connection.close()
                continue
            pipe, open_end = os.pipe()
            if not (job := os.fork()):
                for each in (listener, connection, *clients):
                    each.close()
                _become_client(message, streams)
                return message["request"]
            running[pipe] = job, connection
            for number in (open_end, *streams):
                os.close(number)
    for job, _ in running.values():
        os.kill(job, signal.SIGKILL)
        os.waitpid(job, 0)
    return None


def _preload() -> None:
    gc.disable()
    for name in _PRELOADED:
        import_module(name)
    # A first figure loads the fonts' tables, the parser of formulae and both writers.
    figure = import_module("matplotlib.figure").Figure(figsize=(1, 1))
    figure.subplots().set_title("$x$")
    for ending in ("png", "pdf"):
        figure.savefig(io.BytesIO(), format=ending)
    gc.freeze()
    gc.enable()


def _become_client(message: dict[str, Any], streams: list[int]) -> None:
    """Take on its output, folder and environment."""
    for number, stream in enumerate((os.open(os.devnull, os.O_RDONLY), *streams)):
        os.dup2(stream, number)
    os.chdir(message["folder"])
    sys.path[0] = message["folder"]  # As for ``python -m``: users' modules are sought here.
    os.environ.clear()
    os.environ.update(message["environment"])
    tempfile.tempdir = None


def _main() -> None:
    if not sys.argv[1:]:
        sys.exit(submit(sys.stdin.read()))
    if request := _serve(socket.socket(fileno=int(sys.argv[1]))):
        _run(request)
        # Python takes a quarter of a second to end. Only a user's code may still have open files.
        if not json.loads(request.partition("\n")[0])["own_code"]:
            sys.stdout.flush()
            os._exit(0)


if __name__ == "__main__":
    _main()
