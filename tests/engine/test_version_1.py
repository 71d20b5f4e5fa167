"""Checkpoints of format 1, as release 0.1.0 wrote them."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from version_1_calls import CALLS, Meter, headline

import fkcore as fk

ARCHIVE = Path(__file__).parent / "checkpoints" / "version_1.zip"
COMPUTED_OTHERWISE = {"tail", "curve", "paths", "quantile", "failure"}

pytestmark = pytest.mark.filterwarnings("ignore::fkcore.EstimateWarning")  # the runs are small


def unpacked(name, folder):
    with zipfile.ZipFile(ARCHIVE) as archive:
        if name not in archive.namelist():
            pytest.skip("This call ended before it could be stopped.")
        expected = json.loads(archive.read("expected.json"))[name.partition(".")[0]]
        return Path(archive.extract(name, folder)), expected


@pytest.mark.parametrize("name", CALLS)
def test_a_finished_result_comes_back_and_its_file_is_left_whole(name, tmp_path):
    path, expected = unpacked(f"{name}.finished", tmp_path)
    before = path.read_bytes()
    result = CALLS[name](Meter(600), rng=1, checkpoint=path)  # enough for the trial of the model
    assert headline(result) == pytest.approx(expected, rel=1e-12)
    assert repr(result) and result._repr_html_() and path.read_bytes() == before


@pytest.mark.parametrize("name", CALLS)
def test_a_stopped_run_goes_on_or_gives_its_progress(name, tmp_path):
    path, expected = unpacked(f"{name}.stopped", tmp_path)
    if name in COMPUTED_OTHERWISE:
        before = path.read_bytes()
        with pytest.raises(ValueError, match=r"from fkcore 0\.1\.0.* had finished: \d+ of"):
            CALLS[name](Meter(), rng=1, checkpoint=path)
        assert path.read_bytes() == before
    else:
        result = CALLS[name](rest := Meter(), rng=1, checkpoint=path)
        CALLS[name](whole := Meter(), rng=1)
        assert headline(result) == pytest.approx(expected, rel=1e-9)
        assert rest.rows < 0.8 * whole.rows or len(getattr(result, "samples", "")) < 9


def test_its_results_have_their_models_again(tmp_path):
    def opened(name):
        return CALLS[name](Meter(), rng=1, checkpoint=unpacked(f"{name}.finished", tmp_path)[0])

    p = fk.estimate(opened("tail").model, lambda x: x >= 9, particles=4000, replicates=20, rng=1)
    assert abs(p.value - 3.398e-6) < 4.5 * p.std_error < 2e-6
    updated, fresh = opened("filter").update([1.0]), CALLS["filter"](Meter(), rng=1).update([1.0])
    assert np.allclose(updated.means.value, fresh.means.value)
    assert opened("posterior").forecast(2).means.value.shape == (2,)
    assert opened("stopping").stop(0, np.zeros(3)).shape == (3,)


def test_another_call_is_refused(tmp_path):
    with pytest.raises(ValueError, match="other arguments: rng"):
        CALLS["run"](Meter(), rng=2, checkpoint=unpacked("run.finished", tmp_path)[0])
