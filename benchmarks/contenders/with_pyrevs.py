"""The diffusion of `whole_runs.py` in pyREVS, by trajectory-adaptive multilevel splitting.

pyREVS 1.1 fails on Python 3.11.7, and runs on 3.12.
"""

import contextlib
import tempfile
from pathlib import Path

import numpy as np
from protocol import WELL, serve
from pyrevs.core import ForwardModelBaseClass
from pyrevs.sampler import build_sampler

SETTINGS = f"""
[runtime]
loglevel = "ERROR"
[sampler]
strategy = "ams"
[ams]
ntrajectories = 50
nsplititer = 100000
end_time = {WELL["steps"]}.0
[trajectory]
step_size = 1.0
end_time = {WELL["steps"]}.0
targetscore = 1.0
"""


class Diffusion(ForwardModelBaseClass):
    def _init_model(self, m_id, params):
        self.x, self.rng = 0.0, np.random.default_rng()

    def _advance(self, step, time, dt, noise, need_end_state):
        self.x = WELL["memory"] * self.x + WELL["noise"] * noise
        return dt

    def get_current_state(self):
        return self.x

    def set_current_state(self, state):
        self.x = state

    def score(self):
        return self.x / WELL["level"]

    def make_noise(self):
        return self.rng.standard_normal()


def well():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        (settings := Path(folder) / "input.toml").write_text(SETTINGS, encoding="utf-8")
        sampler = build_sampler(Diffusion, ["-i", str(settings)])
        sampler.run()
        return sampler.database.get_event_probability()


if __name__ == "__main__":
    serve(well)
