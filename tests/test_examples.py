import functools
import re

import numpy as np
import pytest
from support import QUICK_TO_COMPILE, assert_close, on_two_processes, python

pytestmark = pytest.mark.program
small = functools.partial(python, **QUICK_TO_COMPILE)


def numbers(text):
    return [float(number) for number in re.findall(r"\d+(?:\.\d+)?", text)]


def test_a_preconditioner_of_ones_own_trains_under_both_step_rules():
    assert max(numbers(small("examples/own_preconditioner.py"))) < 1e-5


def test_a_network_reaches_ninety_percent_zeros():
    _, dense, zeros, sparse = numbers(small("examples/sparse_network.py"))
    assert zeros >= 90
    assert sparse >= dense - 2 >= 94


def test_loss_scaling_skips_overflows_and_trains():
    accuracy, skipped, _ = numbers(small("examples/loss_scaling.py"))
    assert accuracy >= 95
    assert 0 < skipped < 30


def test_gradient_descent_on_the_strengths_beats_the_best_common_one():
    common, tuned = numbers(small("examples/tune_strengths.py"))
    assert tuned < 0.9 * common


def test_two_processes_match_one():
    def trace(printed):
        return np.array([numbers(line) for line in printed.splitlines() if line.startswith("loss")])

    command = ["examples/data_parallel.py", "--processes", "2"]
    outputs = on_two_processes(
        lambda address, rank: [*command, "--address", address, "--process", rank],
        **QUICK_TO_COMPILE,
    )
    alone = trace(small("examples/data_parallel.py"))
    assert alone.shape == (20, 2)
    assert alone[-1, 0] < alone[0, 0] / 2
    for printed in outputs:
        assert_close(trace(printed), alone, 1e-3)


def test_ppo_reaches_the_full_return():
    assert numbers(small("examples/ppo.py")) == [500]


def test_two_processes_that_are_killed_resume_to_the_same_bits():
    printed = small("examples/killed_and_resumed.py").splitlines()
    unbroken, killed, resumed = (line.partition(": ")[2] for line in printed)
    assert (killed, resumed) == ("ended by -9", unbroken)
    assert numbers(unbroken)[0] < 0.5


def test_instruction_tuning_beats_adamw_and_resumes(tmp_path):
    def run(*options):
        printed = python("examples/instruction_tune.py", *options)
        return printed.count("accuracy"), float(re.search(r"score ([\d.e-]+),", printed)[1])

    records, score = run("--checkpoint-dir", tmp_path)
    assert (records, run("--checkpoint-dir", tmp_path)) == (8, (0, score))
    assert score < run("--adamw", "5e-5")[1]


def test_pretraining_on_two_devices_learns_and_resumes(tmp_path):
    text = tmp_path / "text.txt"
    text.write_text("The quick brown fox jumps over the lazy dog. " * 200)

    def run(devices):
        options = ["--steps", 30, "--batch-size", 32, "--checkpoint-dir", tmp_path / "checkpoints"]
        return small("examples/pretrain.py", text, *options, JAX_NUM_CPU_DEVICES=devices)

    first = run("2")
    loss = re.search(r"validation loss ([\d.]+)", first)
    assert float(loss[1]) < 2
    assert re.search(r"[1-9][\d,]* tokens a second on 2 ×", first)
    assert first.partition("sample:")[2].strip()
    assert run("1").startswith(loss[0])
