import os
import re
import socket
import subprocess
import sys

import numpy as np
import pytest
from support import ROOT, assert_close, python

pytestmark = pytest.mark.program


def numbers(text):
    return [float(number) for number in re.findall(r"\d+(?:\.\d+)?", text)]


def test_a_network_reaches_ninety_percent_zeros():
    _, dense, zeros, sparse = numbers(python("examples/sparse_network.py"))
    assert zeros >= 90
    assert sparse >= dense - 2 >= 94


def test_loss_scaling_skips_overflows_and_trains():
    accuracy, skipped, _ = numbers(python("examples/loss_scaling.py"))
    assert accuracy >= 95
    assert 0 < skipped < 30


def test_two_processes_match_one():
    def trace(printed):
        return np.array([numbers(line) for line in printed.splitlines() if line.startswith("loss")])

    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [
        sys.executable,
        "examples/data_parallel.py",
        "--address",
        address,
        "--processes",
        "2",
    ]
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment["PYTHONPATH"] = str(ROOT)
    workers = [
        subprocess.Popen(
            [*command, "--process", i], cwd=ROOT, env=environment, stdout=subprocess.PIPE, text=True
        )
        for i in "01"
    ]
    try:
        outputs = [worker.communicate(timeout=200)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()

    alone = trace(python("examples/data_parallel.py"))
    assert alone.shape == (20, 2)
    assert alone[-1, 0] < alone[0, 0] / 2
    for printed in outputs:
        assert_close(trace(printed), alone, 1e-3)
