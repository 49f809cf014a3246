import re

import jax.numpy as jnp
import numpy as np
import pytest
from support import QUICK_TO_COMPILE, python

from polyax import demo
from polyax._demo import adamw, tasks


@pytest.mark.program
def test_a_polyak_step_widens_the_good_range_by_two_decades(tmp_path):
    printed = python("-m", "polyax.demo", cwd=tmp_path, **QUICK_TO_COMPILE)
    decades = {
        name: float(width) for name, width in re.findall(r"(\S+)  .* (\S+) decades", printed)
    }
    assert decades["MoMo"] >= decades["SGD-M"] + 2
    assert decades["MoMo-Adam"] >= decades["Adam"] + 2
    table = re.findall(r"^ +\de[-+]\d+(.*)$", printed, re.MULTILINE)
    best = max(float(score) for row in table for score in row.split())
    assert float(re.search(r"no learning rate: (\S+)", printed)[1]) >= best - 1
    assert (tmp_path / "stability.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.program
def test_fit_matches_a_sweep_of_adamw_in_fewer_steps(tmp_path):
    printed = python("-m", "polyax.demo", "--fit", cwd=tmp_path)

    def rows(name):
        found = re.findall(rf"^  {name} +(\S+) .* ([\d.]+) +([\d,]+) +\S+$", printed, re.MULTILINE)
        return np.array([[float(cell.replace(",", "")) for cell in row] for row in found])

    fit, sweep = rows("polyax.fit"), rows("AdamW sweep")  # test loss, runs and steps of each task
    assert fit.shape == sweep.shape == (2, 3)
    # Rounding changes a run as a seed does, and a mean on the digits has a standard error of 0.008.
    assert (sweep[:, 0] < [0.08, 0.011]).all()  # the baseline trains well
    assert (fit[:, 0] < [1.3, 1.0] * sweep[:, 0]).all()
    assert (fit[:, 1:] < sweep[:, 1:]).all()
    assert [path.name for path in tmp_path.iterdir()] == ["demo.png"]
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_the_baseline_keeps_the_checkpoint_that_validation_prefers():
    def loss_fn(x, batch):
        return jnp.mean((x - batch[1]) ** 2)

    # Training goes from 0 towards 9, and passes the validation data's optimum on its way.
    training, validation, test = ((jnp.zeros(4), jnp.full(4, y)) for y in (9.0, 1.0, -5.0))
    task = tasks.Task("", loss_fn, jnp.zeros(()), training, validation, test, 100, 2, float)
    fastest = adamw.sweep(task)[-1]
    assert abs(fastest.params - 1) < 0.5
    assert fastest.validation_loss == pytest.approx(loss_fn(fastest.params, validation))


def test_a_plot_that_cannot_be_saved_is_refused_before_training(tmp_path, capsys):
    with pytest.raises(SystemExit):
        demo.main(["--output", str(tmp_path / "missing" / "plot.png")])
    assert "cannot write" in capsys.readouterr().err
