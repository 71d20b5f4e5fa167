"""A reader's visit to a real JupyterLab, in the Chromium on the path or else in Playwright's."""

import os
import shutil
import socket
import subprocess
import sys
import time

import nbformat
import psutil
import pytest
from playwright.sync_api import expect, sync_playwright
from workbook_fixtures import REPORT, make_notebook

MODEL = """\
import pathlib, time
import numpy as np
import fkcore as fk
from fkcore import plots

def walk_until(file):
    "A walk that crawls until the test makes this file."
    def step(rng, t, x):
        if not pathlib.Path(file).exists():
            time.sleep(0.05)
        return x + rng.normal(size=x.shape)
    return fk.Chain(lambda rng, size: np.zeros(size), step)

def tail(file):
    return fk.tail_probability(walk_until(file), lambda t, x: x, 60, horizon=100, rng=seed)"""
CALL = 'print("first", tail("first").value < 1e-8)'
SOLUTION = 'with report.solution():\n    print("second", tail("second").value < 1e-8)'
PLAY = """\
def draw(slope=1):
    figure, ax = plots.panels()
    ax.plot([0, slope])
    return figure

report.play(draw, "line", "A line.", slope=(1, 9, 1))"""
ENDLESS = 'tail("never")'


@pytest.fixture
def address(tmp_path):
    make_notebook(tmp_path, "01_visit", REPORT, MODEL, CALL, SOLUTION, PLAY, ENDLESS)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = [sys.executable, "-m", "fkcore.workbook", "reproduce", "--workbook", tmp_path]
    command += ["--lab", "--", "--no-browser", "--ip=127.0.0.1", f"--port={port}"]
    command += ["--IdentityProvider.token=visit", "--LabApp.expose_app_in_browser=True"]
    command += ["--LabApp.news_url=", "--LabApp.extension_manager=readonly"]
    command += ["--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate"]
    own = ("JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR")
    environment = os.environ | {name: str(tmp_path / name) for name in own}
    with psutil.Popen(command, env=environment, stderr=subprocess.DEVNULL) as server:
        try:
            wait_until(lambda: is_listening(port))
            yield f"http://127.0.0.1:{port}/lab/tree/notebooks/01_visit.ipynb?token=visit"
        finally:
            for process in [*server.children(recursive=True), server]:
                process.kill()


@pytest.fixture
def page():
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        # Tall, since JupyterLab draws only the cells that are in sight.
        yield browser.new_page(viewport={"width": 1280, "height": 2400})
        browser.close()


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.2)


def command(page, name):
    page.evaluate("name => { window.jupyterapp.commands.execute(name) }", name)


def open_notebook(page, address):
    page.goto(address)
    expect(page.get_by_text("Python 3 | Idle")).to_be_visible()
    return page.locator(".jp-Notebook .jp-CodeCell .jp-OutputArea")


def test_run_all_slide_interrupt_save_and_reopen(address, page, tmp_path):
    outputs = open_notebook(page, address)
    call, solution, play, endless = (outputs.nth(place) for place in range(3, 7))
    command(page, "notebook:run-all-cells")

    for cell, file in [(call, "first"), (solution, "second")]:
        expect(cell.locator("progress")).to_be_visible()
        expect(cell).to_contain_text("tail_probability: ")
        expect(outputs.locator("progress")).to_have_count(1)
        (tmp_path / "notebooks" / file).touch()
        expect(cell).to_contain_text(f"{file} True")
        expect(cell).not_to_contain_text("tail_probability")

    expect(endless.locator("progress")).to_be_visible()
    command(page, "notebook:interrupt-kernel")
    expect(endless).to_contain_text("KeyboardInterrupt: tail_probability was stopped")
    assert len(endless.inner_text().splitlines()) < 40
    expect(outputs.locator("progress")).to_have_count(0)

    picture = play.locator("img")
    before = picture.get_attribute("src")  # of the only one, or this raises
    play.locator(".noUi-handle").press("ArrowRight")
    expect(picture).not_to_have_attribute("src", before)
    moved = picture.get_attribute("src")

    saved = tmp_path / "notebooks" / "01_visit.ipynb"
    command(page, "docmanager:save")
    wait_until(lambda: b"KeyboardInterrupt" in saved.read_bytes())
    nbformat.validate(nbformat.read(saved, 4))
    page.evaluate("window.jupyterapp.serviceManager.sessions.shutdownAll()")
    open_notebook(page, address)
    expect(picture).to_have_attribute("src", moved)
    expect(play).to_contain_text("Run this cell")
    expect(outputs.locator("progress, .jupyter-widgets")).to_have_count(0)
    assert not any("Error" in cell.inner_text() for cell in (call, solution, play))
    assert "widget" not in saved.read_text(encoding="utf-8")
