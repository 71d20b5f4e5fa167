"""Report: the two verdicts, the saved files, and the hidden call of a slider's function."""

import base64
import csv
import dataclasses
import json
import math
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
from markdown_it import MarkdownIt
from matplotlib.animation import FuncAnimation
from PIL import Image, ImageSequence
from scipy import stats

import fkcore as fk
from fkcore import plots
from fkcore.workbook import Report, _display, _gallery, whole_numbers

COIN = fk.FiniteModel([0.5, 0.5], np.full((2, 2), 0.5), [1.0, 2.0], 3)


@pytest.fixture(autouse=True)
def _own_style():
    with plt.rc_context():
        yield
    plt.close("all")


@pytest.fixture
def stored(tmp_path):
    """Make one claim or bound, and return what is stored of it."""

    def make(kind, *arguments, **options):
        getattr(Report(tmp_path), kind)("name", *arguments, **options)
        return json.loads((tmp_path / "report.json").read_bytes())["claims"][0]

    return make


def under_runner(monkeypatch, *changed):
    monkeypatch.setenv("FKCORE_RUN", json.dumps({"notebook": "01_a", "changed": changed}))


@pytest.mark.parametrize("dof", [None, 5, 29])
@pytest.mark.parametrize("side", [-1, 1])
def test_a_claim_fails_just_past_the_two_sided_1e5_quantile(stored, dof, side):
    edge = side * 0.1 * (stats.norm if dof is None else stats.t(dof)).isf(0.5e-5)
    assert stored("claim", 3 + 0.999 * edge, 3, std_error=0.1, dof=dof)["passed"]
    assert not stored("claim", 3 + 1.001 * edge, 3, std_error=0.1, dof=dof)["passed"]
    assert stored("claim", 3 + 1.001 * edge, 3, std_error=0.1, dof=dof, tolerance=0.01)["passed"]


def test_an_estimate_is_judged_by_its_own_interval(stored):
    z = fk.normalizer(COIN, particles=200, replicates=50, rng=1)
    assert stored("claim", z, 1.5**3)["passed"]
    assert not stored("claim", z, 1.1 * 1.5**3)["passed"]
    high = z.interval(1 - 1e-5)[1]
    assert stored("bound", z, at_least=high * 0.9999)["passed"]
    assert not stored("bound", z, at_least=high * 1.0001)["passed"]


def test_without_an_error_bar_or_a_value_nothing_passes(stored):
    with warnings.catch_warnings(action="ignore"):
        z = fk.normalizer(COIN, particles=200, resampling="systematic", rng=1)
    claim = stored("claim", z, z.value, tolerance=1.0)
    assert (claim["passed"], claim["std_error"]) == (False, None)
    assert not stored("claim", 1.0, 1.0, std_error=math.inf)["passed"]
    assert not stored("claim", math.nan, 1.0, tolerance=1)["passed"]
    assert not stored("bound", math.inf, at_least=1)["passed"]


@pytest.mark.parametrize(("value", "passed"), [(0.99, False), (1, True), (2, True), (2.01, False)])
def test_a_plain_number_must_lie_within_its_bounds(stored, value, passed):
    assert stored("bound", value, at_least=1, at_most=2)["passed"] is passed


@pytest.mark.parametrize(
    ("paper", "reference", "verdict"),
    [
        (1.05e-6, 1.054e-6, "agrees"),
        (1.05e-6, 1.056e-6, "differs"),
        (0.5, 0.54, "agrees"),
        ("0.50", 0.54, "differs"),
        (100, 100.4, "agrees"),
        (100, 101, "differs"),
        (2e5, 2.3e5, "agrees"),
    ],
)
def test_the_paper_agrees_to_its_printed_digits(stored, paper, reference, verdict):
    claim = stored("claim", reference, reference, tolerance=0, paper=paper, why="Because.")
    assert (claim["paper"], claim["paper_verdict"]) == (float(paper), verdict)
    assert claim["why"] == ("Because." if verdict == "differs" else "")


def test_a_difference_needs_a_reason_while_the_printed_value_applies(stored, monkeypatch):
    for changed in [(), ("seed",)]:
        under_runner(monkeypatch, *changed)
        with pytest.raises(ValueError, match="say why"):
            stored("claim", 1, 1, tolerance=0, paper=1.2)
    near = stored("claim", 1, 1, tolerance=0, paper=1.2, paper_tolerance=0.3)
    assert near["paper_verdict"] == "agrees"
    under_runner(monkeypatch, "seed", "particles")
    assert stored("claim", 1, 1, tolerance=0, paper=1.2)["paper_verdict"] == "not applicable"


def test_stored_numbers_hold_no_rounding_noise(stored):
    assert stored("claim", 3e-16, -1e-17, tolerance=1e-12) == stored("claim", 0, 0, tolerance=1e-12)
    assert stored("bound", 3e-16, at_most=1e-9) == stored("bound", 5e-14, at_most=1e-9)
    claim = stored("claim", 1.23456789e-12, 1.2e-12, std_error=3.14159e-14)
    assert (claim["value"], claim["std_error"]) == (1.235e-12, 3.14e-14)
    tiny = stored("claim", 1.23456789e-12, 1.23456e-12, tolerance=1e-14)
    assert tiny["value"] == pytest.approx(1.235e-12, rel=1e-3, abs=0)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((1.0, 1.0), {}, "needs std_error= or tolerance="),
        ((np.ones(2), 1.0), {"tolerance": 1}, r"one number, got shape \(2,\)"),
        ((1.0, math.nan), {"tolerance": 1}, "finite reference"),
        ((1.0, 1.0), {"tolerance": math.inf}, "finite tolerance"),
        ((1.0, 1.0), {"std_error": -1}, "must not be negative"),
        ((1.0, 1.0), {"tolerance": 1, "paper": "it grows"}, "paper_agrees="),
        ((1.0, 1.0), {"tolerance": 1, "paper_agrees": True}, "need paper="),
    ],
)
def test_a_claim_that_cannot_be_judged_is_refused(arguments, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Report().claim("name", *arguments, **options)


def test_a_repeated_name_replaces_by_hand_and_is_refused_in_a_run(monkeypatch, capsys):
    report = Report()
    report.bound("name", 2, at_most=1)
    report.bound("name", 0, at_most=1)
    report.claims()
    assert "1 of 1 claims pass" in capsys.readouterr().out
    under_runner(monkeypatch)
    report = Report()
    report.bound("name", 2, at_most=1)
    with pytest.raises(ValueError, match="Two claims"):
        report.bound("name", 0, at_most=1)


def test_text_stays_text_in_markdown_and_csv(tmp_path):
    texts = ["P(|r| > 6)", "a*b*c _d_ x_1", "<b>&amp;</b>", "[a](b)", "=1+1", 'é, "q"', "$5 or $6"]
    Report(tmp_path).table({"text": texts, "x": [-1.23456e-9] * len(texts)}, "t", "# Caption")
    tokens = MarkdownIt().enable("table").parse((tmp_path / "t.md").read_text(encoding="utf-8"))
    inlines = [token.children for token in tokens if token.type == "inline"]
    assert {child.type for children in inlines for child in children} == {"text"}
    shown = ["".join(child.content for child in children) for children in inlines]
    assert (shown[0], shown[3::2]) == ("# Caption", texts)
    rows = list(csv.reader((tmp_path / "t.csv").read_text(encoding="utf-8").splitlines()))
    assert rows[1:] == [[text.replace("=", "'="), "-1.235e-9"] for text in texts]


def test_a_table_gives_the_errors_of_estimates_their_own_column(tmp_path):
    p = fk.estimate(COIN, lambda x: np.eye(2)[x], particles=100, replicates=30, rng=1)
    Report(tmp_path).table({"state": np.arange(2), "p": p}, "t", "Caption.")
    table = np.genfromtxt(tmp_path / "t.csv", delimiter=",", names=True)
    np.testing.assert_allclose(table["p"], p.value, rtol=1e-3)
    np.testing.assert_allclose(table["p_std_error"], p.std_error, rtol=0.05)
    with pytest.raises(ValueError, match="one length"):
        Report().table({"a": [1], "b": [1, 2]}, "t", "Caption.")
    with pytest.raises(ValueError, match="names a file"):
        Report().table({"a": [1]}, "../t", "Caption.")


def test_figures_carry_no_date_or_version(tmp_path):
    figure, ax = plots.panels()
    ax.plot([0, 1])
    Report(tmp_path).figure(figure, "line", "Caption.")
    assert not plt.get_fignums()
    assert plt.imread(tmp_path / "line.png").std() > 0
    for file in ("line.png", "line.pdf"):
        content = (tmp_path / file).read_bytes()
        assert b"atplotlib" not in content
        assert b"CreationDate" not in content


def traffic_light(colours=("red", "yellow", "lime"), **options):
    figure, ax = plots.panels(figsize=(1, 1))
    ax.set_axis_off()
    (lamp,) = ax.plot(0, 0, "s", ms=50)

    def draw(colour):
        lamp.set_color(colour)
        return [lamp]

    return FuncAnimation(figure, draw, colours, init_func=lambda: [lamp], interval=700, **options)


@pytest.mark.parametrize("blit", [False, True])
def test_an_animation_is_a_looping_gif_beside_its_last_frame(tmp_path, blit):
    def centre(image):
        return image.convert("RGB").getpixel((55, 55))

    Report(tmp_path).figure(traffic_light(blit=blit), "light", "Caption.")
    assert not plt.get_fignums()
    with Image.open(tmp_path / "light.gif") as gif, Image.open(tmp_path / "light.png") as png:
        assert (gif.info["duration"], gif.info["loop"]) == (700, 0)
        colours = [centre(frame) for frame in ImageSequence.Iterator(gif)]
        assert colours == [(255, 0, 0), (255, 255, 0), (0, 255, 0)]
        assert (png.format, centre(png)) == ("PNG", colours[-1])
    assert (tmp_path / "light.pdf").read_bytes().startswith(b"%PDF")
    index = json.loads((tmp_path / "report.json").read_bytes())
    assert index["figures"] == [{"name": "light", "caption": "Caption."}]


def test_the_notebook_and_the_gallery_show_the_same_gif_on_every_run(tmp_path, monkeypatch):
    shown = []
    monkeypatch.setattr(_display, "show", lambda plain, rich, about=None: shown.append(rich))
    staged, out = tmp_path / "00_a", tmp_path / "out"
    Report().figure(traffic_light(), "light", "Caption.")
    Report(staged).figure(traffic_light(), "light", "Caption.")
    _gallery.publish(out, staged, _gallery.read_index(staged), [], {})
    assert base64.b64decode(shown[0]["image/png"]) == (out / "00_a" / "light.gif").read_bytes()
    assert "(00_a/light.gif)" in (out / "README.md").read_text(encoding="utf-8")


def test_an_animation_without_frames_is_refused():
    with pytest.raises(ValueError, match="no frames"):
        Report().figure(traffic_light(colours=()), "light", "Caption.")


def test_play_calls_the_function_once_and_hides_what_it_shows(capsys):
    calls = []

    def draw(alpha=0.5, scheme="b", label="fine"):
        calls.append((alpha, scheme))
        print("hidden")
        plots.panels()[1].set_title(label)

    Report().play(draw, alpha=(0.0, 2.0, 0.1), scheme=["a", "b"])
    assert calls == [(0.5, "b")]
    assert "hidden" not in capsys.readouterr().out
    assert not plt.get_fignums()
    with pytest.raises(ValueError, match="nonsense"):
        Report().play(draw, label=[r"$\nonsense$"])
    with pytest.raises(TypeError, match="do not fit"):
        Report().play(draw, beta=(0, 1))


def test_expected_warnings_print_once_without_a_path(capsys):
    for show in (True, False):
        with Report().expect_warnings(show=show):
            for _ in range(2):
                warnings.warn("few hits", fk.EstimateWarning, stacklevel=1)
    assert capsys.readouterr().out == "EstimateWarning: few hits\n"


def test_panels_are_flat_and_spare_ones_are_removed():
    figure, axes = plots.panels(5)
    assert axes.shape == (5,)
    assert figure.axes == list(axes)


def test_error_bars_span_the_intervals_of_a_vector_or_a_list():
    p = fk.estimate(COIN, lambda x: np.eye(2)[x], particles=100, replicates=30, rng=1)
    ax = plots.panels()[1]
    for estimates in (p, [p[0], p[1]]):
        bars = plots.errorbar(ax, [0, 1], estimates, level=0.9).lines[2][0]
        np.testing.assert_allclose(np.array(bars.get_segments())[:, :, 1].T, p.interval(0.9))
    with pytest.raises(ValueError, match="3 entries for 2"):
        plots.errorbar(ax, [0, 1, 2], p)


def test_a_pass_says_what_it_owes_to_a_wide_error_bar(stored):
    assert stored("claim", 1.01, 1, std_error=0.02)["caveat"] == ""  # 4.42 of them are 8.8%
    assert stored("claim", 1.01, 1, std_error=0.05)["caveat"] == "only to 23%"
    assert stored("claim", 1.01, 1, tolerance=0.2)["caveat"] == "only to 20%"
    assert stored("claim", 2.0, 1, std_error=0.05)["caveat"] == ""  # it fails
    assert stored("claim", 0.01, 0, std_error=0.05)["caveat"] == ""  # 0 has no shares
    assert stored("bound", 0.9, at_most=1, std_error=0.1)["caveat"] == ""
    assert (
        stored("bound", 1.15, at_most=1, std_error=0.1)["caveat"] == "1.5 standard errors outside"
    )


def claims_in(folder):
    return json.loads((folder / "report.json").read_bytes())["claims"]


def test_a_claim_out_of_its_range_says_why_and_does_not_fail(tmp_path, capsys):
    report = Report(tmp_path)
    with report.only_if(False, "too few hits"), report.only_if(True, "inner"):
        report.claim("excused", 2.0, 1.0, std_error=0.01, paper=1.0)
    with report.only_if(True, "unused"):
        report.claim("wrong", 2.0, 1.0, std_error=0.01)
    excused, wrong = claims_in(tmp_path)
    assert (excused["passed"], excused["applies"]) == (True, False)
    assert excused["paper_verdict"] == "not applicable"
    assert (wrong["passed"], wrong["applies"]) == (False, True)
    report.claims()
    assert "does not apply: too few hits" in capsys.readouterr().out


@pytest.mark.parametrize(("changed", "passed"), [((), False), (("seed",), False), (("n",), True)])
def test_a_run_that_warned_is_excused_only_at_changed_parameters(
    stored, monkeypatch, changed, passed
):
    under_runner(monkeypatch, *changed)
    z = fk.normalizer(COIN, particles=200, replicates=50, rng=1)
    assert not stored("claim", z, 10.0)["passed"]
    assert stored("claim", dataclasses.replace(z, notes=("Too few.",)), 10.0)["passed"] == passed


def test_the_mean_of_runs_is_judged_by_their_spread(stored):
    runs = np.random.default_rng(1).lognormal(0, 0.3, size=2000)
    mean = math.exp(0.3**2 / 2)
    assert stored("claim_mean", runs, mean)["passed"]
    assert not stored("claim_mean", runs, 1.1 * mean)["passed"]
    assert stored("claim_mean", runs - 5, mean - 5)["passed"]
    with pytest.raises(ValueError, match="two or more"):
        stored("claim_mean", runs[:1], mean)


def test_play_saves_its_first_figure_under_a_name(tmp_path):
    Report(tmp_path).play(lambda name=1: plots.panels()[0], "line", "A line.", name=(0, 3))
    assert (tmp_path / "line.png").exists()


def test_a_count_may_be_typed_with_an_exponent_but_not_a_fraction():
    namespace = {"particles": 1e4, "steps": 2.5}
    whole_numbers(namespace, "particles")
    assert type(namespace["particles"]) is int
    with pytest.raises((TypeError, ValueError), match="steps"):
        whole_numbers(namespace, "steps")
