"""Many devices and many processes. JAX fixes both at its start, so each job is a fresh program."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.sweep


def run(*jobs):
    command = [sys.executable, "-m", "tests.core.sharded_job"]
    # A proxy would take the processes' traffic off the loopback interface.
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    options = {"cwd": Path(__file__).parents[2], "env": environment | {"JAX_PLATFORMS": "cpu"}}
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    processes = [subprocess.Popen([*command, *job], **options, **output) for job in jobs]
    try:
        for process in processes:
            text = process.communicate(timeout=280)[0]
            assert process.returncode == 0 and "agreed" in text, text[-3000:]
    finally:
        for process in processes:
            process.kill()


def test_four_devices():
    run([])


def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    run([port, "0"], [port, "1"])
