"""The folders and the result that the release of format 4 wrote; see `released_calls`."""

import json
import pickle
import shutil

import numpy as np
import pytest
from fit import relaid_calls, released_calls
from fit.released_calls import CALLS, LOG_EVERY, NUM_STEPS, Place
from support import ROOT, assert_close

import polyax

RELEASED = ROOT / "tests" / "released"
INTERRUPTED = [name for name, call in CALLS.items() if call.stop]
CURVES = ("at", "losses", "scores", "average_scores")


@pytest.fixture
def unpacked(tmp_path):
    shutil.unpack_archive(RELEASED / "format4_folders.zip", tmp_path)
    return tmp_path


def expected_of(folder):
    return json.loads((folder / "expected.json").read_text())


def resume(name, folder):
    """The result, and the places at which the call trained."""
    records = []
    result = CALLS[name].fit(
        checkpoint_dir=folder / "checkpoints", log=records.append, log_every=LOG_EVERY
    )
    return result, [Place(record["run"], record["step"]) for record in records]


def assert_begins_with(runs, recorded_runs):
    assert len(runs) >= len(recorded_runs)
    for run, recorded in zip(runs, recorded_runs, strict=False):
        assert run.scale == recorded["scale"]
        assert run.weight_decay == recorded["weight_decay"]
        for curve in CURVES:
            assert list(getattr(run, curve)[: len(recorded[curve])]) == recorded[curve]
        if recorded["end"] != "interrupted":
            assert run.end == recorded["end"]
            assert run.steps == recorded["steps"]
            assert run.score == recorded["score"]


@pytest.mark.slow
@pytest.mark.parametrize("name", INTERRUPTED)
def test_an_interrupted_call_goes_on_from_its_last_checkpoint(name, unpacked):
    expected = expected_of(unpacked / name)
    result, places = resume(name, unpacked / name)

    # The call was stopped at the first record after its last checkpoint.
    assert places[0] == CALLS[name].stop
    assert_begins_with(result.runs, expected["runs_so_far"])
    assert result.runs[0].steps == NUM_STEPS
    assert "interrupted" not in [run.end for run in result.runs]

    # These are loose, since the steps of `auto` may change between releases.
    assert result.score == pytest.approx(expected["score"], rel=0.15)
    distance = released_calls.validation_predictions(result) - expected["predictions"]
    assert np.std(distance) < 0.1 * np.std(expected["predictions"])


def test_a_finished_call_returns_its_result_without_a_step(unpacked):
    expected = expected_of(unpacked / "adamw")
    result, places = resume("adamw", unpacked / "adamw")
    assert places == []
    assert len(result.runs) == 2
    assert_begins_with(result.runs, expected["runs"])
    assert result.score == pytest.approx(expected["score"], rel=1e-5)
    predictions = released_calls.validation_predictions(result)
    assert_close(predictions, np.array(expected["predictions"]), 1e-5)


def test_a_loader_gets_its_own_state_back(unpacked, monkeypatch):
    states = []
    load = released_calls.StatefulLoader.load_state_dict

    def record_and_load(loader, state):
        states.append(dict(state))
        load(loader, state)

    monkeypatch.setattr(released_calls.StatefulLoader, "load_state_dict", record_and_load)
    result, _ = resume("loader", unpacked / "loader")
    assert {"epoch": 11, "served": 3} in states  # after 80 steps, at 7 an epoch
    assert result.model_state.keys() == released_calls.initial_model_state().keys()


def test_a_pickled_result_loads(unpacked):
    expected = expected_of(unpacked / "search")
    result = pickle.loads((RELEASED / "format4_fit.pickle").read_bytes())
    assert isinstance(result, polyax.Fit)
    assert result.score == expected["score"]
    assert result.steps == sum(run["steps"] for run in expected["runs"])
    assert_begins_with(result.runs, expected["runs"])
    predictions = released_calls.validation_predictions(result)
    assert_close(predictions, np.array(expected["predictions"]), 1e-5)
    assert "kept" in repr(result)
    assert len(polyax.plot.fit(result).get_legend().get_texts()) == len(result.runs)


@pytest.mark.slow
@pytest.mark.parametrize("number", [4, 5, 6, 7])
@pytest.mark.parametrize("name", relaid_calls.OPTIMIZERS)
def test_a_folder_whose_leaves_were_other_matrices_resumes(name, number, tmp_path):
    shutil.unpack_archive(RELEASED / f"relaid_format{number}.zip", tmp_path)
    records = []
    options = {"checkpoint_dir": tmp_path / name / "checkpoints", "log": records.append}
    result = relaid_calls.fit(name, log_every=10, **options)
    (run,) = result.runs
    assert records[0]["step"] == records[0]["steps"] == relaid_calls.STOP + 10
    assert max(run.scores[3:]) < 1.05 * run.scores[2]  # the last that the release had
    assert result.score < 1.03 * json.loads((tmp_path / name / "score.json").read_text())
    unknown = relaid_calls.STOP if number < 6 else 0  # earlier formats did not keep the rates
    assert np.isnan(run.step_sizes).tolist() == [x < unknown for x in range(200)]
