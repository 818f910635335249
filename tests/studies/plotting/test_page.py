"""The page in headless Chromium. What it shows is held to formulas, and to the run's own files."""

import base64
import io
import os
import re
import shutil

import numpy as np
import pytest
from PIL import Image

from mpird.cli.main import main
from mpird.errors import RunError
from tests.support import merged, run_here, series_of
from tests.surface_cases import CENTRE, bound, exact_on_ball, on_ball

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("browser")]


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not os.environ.get("MPIRD_TEST_ALL"):
        pytest.importorskip("playwright")
        if not program:
            pytest.skip("needs Chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        # One tab serves all tests, as each new one starts a process.
        yield playwright.chromium.launch(executable_path=program).new_page(offline=True)


@pytest.fixture
def show(browser, tmp_path):
    """Opens a run's page. No script may fail, and nothing but the page itself may be asked for."""
    path, faults = tmp_path / "run.html", []
    listeners = {
        "pageerror": lambda error: faults.append(error),
        "request": lambda request: request.url == path.as_uri() or faults.append(request.url),
    }

    def opened(directory, *options, width=1100):
        assert main(["plot", str(directory), "-o", str(path), *options]) == 0
        browser.set_viewport_size({"width": width, "height": 900})
        browser.goto(path.as_uri())
        return browser

    for event, listener in listeners.items():
        browser.on(event, listener)
    yield opened
    for event, listener in listeners.items():
        browser.remove_listener(event, listener)
    assert not faults


def ramps(shape, **changes):
    """u = x + 100 y + 10000 z + t and v = −x, exactly. Cells are 0.5 wide, and x starts at 10."""
    ramp = " + ".join(["x", "100*y", "10000*z"][: len(shape)])
    config = {
        "species": {"u": {"initial": ramp, "reaction": 1}, "v": {"initial": "-x"}},
        "lattice": {"shape": shape, "spacing": 0.5, "origin": [10, 0, 0][: len(shape)]},
        "time": {"end": 4, "step": 0.5},
        "output": {"every": 1},
    }
    return merged(config, **changes)


def point(page, across, up, picture=0, within="#pictures"):
    """Move the pointer to shares of a picture's width and height."""
    area = page.locator(f"{within} .area").nth(picture)
    area.scroll_into_view_if_needed()
    box = area.bounding_box()
    page.mouse.move(box["x"] + across * box["width"], box["y"] + (1 - up) * box["height"])
    return reading(page, "#readout" if within == "#pictures" else "#series-readout")


def reading(page, readout="#readout"):
    return {name: float(value) for name, value in re.findall(r"(\S+) [=≈] ([^ ,]+)", page.inner_text(readout))}


def brightness(page, picture=0):
    """Of each cell of a picture, from the bottom row up. NaN where it is clear."""
    address = page.locator("#pictures canvas").nth(picture).evaluate("canvas => canvas.toDataURL()")
    pixels = np.asarray(Image.open(io.BytesIO(base64.b64decode(address.split(",")[1]))), float)[::-1]
    return np.where(pixels[..., 3] > 0, pixels[..., :3] @ [0.3, 0.59, 0.11], np.nan)


def test_1d_has_a_profile_a_space_time_picture_maps_and_the_series(show, tmp_path):
    maps = {"arrival": {"species": "u", "rises_through": 15}}
    run = run_here(ramps([20], maps=maps, series={"every": 0.5}), tmp_path / "line.run")
    page = show(run.directory)
    assert point(page, 0.33, 0.5) == {"u": 17.25, "x": 13.25, "t": 4}
    assert point(page, 0.93, 0.27, picture=1) == {"u": 20.25, "x": 19.25, "t": 1}
    page.mouse.down()
    page.mouse.up()
    assert point(page, 0.01, 0.5) == {"u": 11.25, "x": 10.25, "t": 1}
    page.select_option("#field", "arrival")
    assert point(page, 0.33, 0.5) == {"arrival": 1.75, "x": 13.25} and not page.is_visible("#time")
    assert point(page, 0.99, 0.5) == {"x": 19.75} and "has no value" in page.inner_text("#readout")
    assert page.locator("#column option").all_inner_texts() == list(series_of(run))[1:]
    assert point(page, 0.63, 0.5, within="#chart") == {"u.total": 175, "t": 2.5}
    page.select_option("#column", "v.min")
    assert reading(page, "#series-readout") == {"v.min": -19.75, "t": 2.5}


def test_2d_by_pointer_and_by_keyboard_alone(show, tmp_path):
    page = show(run_here(ramps([20, 10]), tmp_path / "plane.run").directory, "--fps", "30")
    assert point(page, 0.33, 0.85) == {"u": 442.25, "x": 13.25, "y": 4.25, "t": 4}
    shades = brightness(page)
    assert shades.shape == (10, 20) and (np.diff(shades, axis=0) > 0).all()
    page.mouse.move(0, 0)
    page.reload()
    # To the species, past the scale and the button to the time, and on into the picture.
    for key in ["Tab", "ArrowDown", "Tab", "Tab", "Tab", "Home", "ArrowRight", "Tab", "Home", "Shift+ArrowRight"]:
        page.keyboard.press(key)
    page.keyboard.press("ArrowUp")
    assert reading(page) == {"v": -15.25, "x": 15.25, "y": 3.25, "t": 1}
    assert (np.diff(brightness(page), axis=1) < 0).all()
    page.keyboard.press("Space")
    page.wait_for_function("document.getElementById('now').textContent === 't = 0'")
    page.click("#play")
    paused = page.inner_text("#now")
    page.wait_for_timeout(150)
    assert (page.inner_text("#now"), page.inner_text("#play")) == (paused, "Play")


def test_3d_has_three_slices_that_move_and_fit_a_narrow_screen(show, tmp_path):
    run = run_here(ramps([10, 8, 6], series={}), tmp_path / "volume.run")
    page = show(run.directory, width=320)
    assert page.evaluate("document.documentElement.scrollWidth") <= 320
    assert min(area.bounding_box()["width"] for area in page.locator(".area").all()) > 180
    assert point(page, 0.15, 0.95) == {"u": 17889.75, "x": 10.75, "y": 3.75, "z": 1.75, "t": 4}
    page.get_by_label("Slice along y").fill("1")
    assert point(page, 0.95, 0.1, picture=1) == {"u": 2593.75, "x": 14.75, "y": 0.75, "z": 0.25, "t": 4}
    page.mouse.down()
    page.mouse.up()
    assert point(page, 0.3, 0.95, picture=2) == {"u": 27643.75, "x": 14.75, "y": 1.25, "z": 2.75, "t": 4}
    assert point(page, 0.01, 0.01)["z"] == 0.25
    page = show(run.directory, "--slice", "x=11.3", "--species", "u")
    assert point(page, 0.3, 0.95) == {"u": 27640.25, "x": 11.25, "y": 1.25, "z": 2.75, "t": 4}


def test_a_shape_is_clear_outside(show, tmp_path):
    config = ramps([20, 20], lattice={"domain": "hypot(x - 14, y - 6) < 3.6"}, species={"u": {"diffusion": 0.01}})
    run = run_here(config, tmp_path / "disc.run")
    page, last = show(run.directory), run["u"][-1]
    assert np.array_equal(np.isnan(brightness(page)), np.isnan(last)) and 0.3 < np.isnan(last).mean() < 0.7
    assert point(page, 0.13, 0.63) == pytest.approx({"u": last[12, 2], "x": 11.25, "y": 6.25, "t": 4}, rel=1e-6)
    assert "u" not in point(page, 0.9, 0.1) and "u has no value" in page.inner_text("#readout")


def test_a_thinned_page_keeps_to_its_size_says_so_and_shows_true_cells(show, tmp_path, capsys):
    run = run_here(ramps([301, 200], output={"every": 0.1}), tmp_path / "large.run")
    page = show(run.directory, "--size", "0.5")
    assert 0.3e6 < (tmp_path / "run.html").stat().st_size <= 0.5e6
    note = page.inner_text("#thinning")
    assert "of 41 frames" in note and "of 301 × 200 cells" in note and note in capsys.readouterr().out
    for frame in ("7", "0"):
        page.fill("#time", frame)
        seen = point(page, 0.8, 0.3)
        assert seen["u"] == pytest.approx(seen["x"] + 100 * seen["y"] + seen["t"], rel=1e-6)
        assert (seen["x"], seen["y"]) == pytest.approx((130.4, 30), abs=3)
    assert seen["t"] == 0


def test_names_the_config_and_the_trouble_of_a_failed_run_stay_text(show, tmp_path):
    markup = "<!--<script><b>&amp;"
    np.save(tmp_path / f"{markup}.npy", np.ones(8))
    config = ramps([8], parameters={"start": {"file": str(tmp_path / f"{markup}.npy")}, "idle": 1})
    config["species"]["v"] = {"initial": "start", "reaction": "1e200*v^2*(t > 1.2)"}
    directory = tmp_path / f"{markup}.run"
    with pytest.raises(RunError):
        run_here(config, directory)
    with (directory / "run.log").open("a") as log:
        log.write("2025-01-01 00:00:00 warning: </script><b>of an earlier job\n")
    page = show(directory)
    assert page.title() == page.inner_text("h1") == markup and page.locator("b").count() == 0
    assert f"{markup}.npy" in page.text_content("#config") and "failed" in page.inner_text("#facts")
    warnings = page.inner_text("#warnings")
    assert all(words in warnings for words in ("v is not finite", "parameters.idle", "</script><b>of an earlier job"))
    assert point(page, 0.01, 0.5)["x"] == 10.25


def test_a_steady_run_has_a_table_and_a_stride_is_named(show, tmp_path):
    config = {
        "species": {"u": {"diffusion": 1, "reaction": "3 - u"}},
        "lattice": {"shape": [8, 6], "spacing": 1},
        "scheme": {"method": "steady"},
        "output": {"stride": 2},
        "series": {},
    }
    run_here(config, tmp_path / "steady.run")
    page = show(tmp_path / "steady.run")
    assert page.inner_text("#facts").startswith("8 × 6 cells, with frames stored at a stride of 2 · 4 × 3 cells shown")
    assert float(page.inner_text("#series-table tr:has-text('u.total') td")) == pytest.approx(144)


def test_a_surface_is_seen_from_outside_and_can_be_cut_open(show, tmp_path):
    config = bound(on_ball(3, 20, 0, initial="z"))
    page = show(run_here(config, tmp_path / "ball.run").directory)
    page.select_option("#field", "s")
    assert point(page, 0.51, 0.51)["s"] == pytest.approx(1.02, abs=0.02)
    assert np.isfinite(brightness(page)).mean() > 0.45
    page.locator(".slice input").first.fill("10")
    assert point(page, 0.52, 0.52)["s"] == pytest.approx(-0.98, abs=0.02)
    page.select_option("#field", "u")
    assert point(page, 0.51, 0.51) == {"u": 1, "x": 0.065, "y": 0.065, "z": 0.065, "t": 0}


def test_a_curve_is_widened_and_survives_thinning(show, tmp_path):
    page = show(run_here(on_ball(2, 700, 0), tmp_path / "circle.run").directory, "--size", "0.5")
    assert "Thinned" in page.inner_text("#thinning") and np.isfinite(brightness(page)).mean() > 0.04
    for angle in np.arange(0.1, 6, 0.7):
        place = CENTRE[:2] + np.array([np.cos(angle), np.sin(angle)])
        assert point(page, *(place + 1.3) / 2.6)["s"] == pytest.approx(exact_on_ball(place, 0), abs=0.03)
