import re

import pytest
from support import python

from polyax import demo


@pytest.mark.program
def test_a_polyak_step_widens_the_good_range_by_two_decades(tmp_path):
    printed = python("-m", "polyax.demo", cwd=tmp_path)
    decades = {
        name: float(width) for name, width in re.findall(r"(\S+)  .* (\S+) decades", printed)
    }
    assert decades["MoMo"] >= decades["SGD-M"] + 2
    assert decades["MoMo-Adam"] >= decades["Adam"] + 2
    table = re.findall(r"^ +\de[-+]\d+(.*)$", printed, re.MULTILINE)
    best = max(float(score) for row in table for score in row.split())
    assert float(re.search(r"no learning rate: (\S+)", printed)[1]) >= best - 1
    assert (tmp_path / "stability.png").read_bytes().startswith(b"\x89PNG")


def test_a_plot_that_cannot_be_saved_is_refused_before_training(tmp_path, capsys):
    with pytest.raises(SystemExit):
        demo.main(["--output", str(tmp_path / "missing" / "plot.png")])
    assert "cannot write" in capsys.readouterr().err
