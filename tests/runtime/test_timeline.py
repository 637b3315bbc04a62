import io
import json
import time

import numpy as np
import pytest

import stoclib
from stoclib import runtime
from stoclib.runtime import timeline as timelines
from tests.support import ERCHMM, steps


def test_a_fit_is_recorded_in_order_and_in_seconds(profile):
    x = np.random.default_rng(0).exponential(size=50_000)
    began = time.perf_counter()
    with stoclib.record() as timeline:
        stoclib.fit_erchmm(x, start=ERCHMM, **steps(3))
    lasted = time.perf_counter() - began
    ERCHMM.loglik(x)

    events = timeline.events
    sweeps = [event for event in events if event.name == "sweep"]
    assert len(sweeps) >= 4
    assert all(event.kind == "kernel" and event.work_items > 0 for event in sweeps)
    assert all(earlier.end <= later.start for earlier, later in zip(sweeps, sweeps[1:], strict=False))
    assert all(0 <= event.start <= event.end <= lasted for event in events)
    assert max(event.bytes for event in events if event.kind == "upload") == x.nbytes
    assert events[-1].kind == "download"


def test_a_build_is_recorded_once_and_recordings_nest(device):
    with runtime.using((runtime.Target(device, "float64", "cpu"),)), stoclib.record() as outer:
        stoclib.Stable(1.5, 0).rvs(3)
        with stoclib.record() as inner:
            stoclib.Stable(1.5, 0).rvs(3)
    assert [event.name for event in outer.events if event.kind == "build"] == ["stable/sample"]
    assert [event.name for event in inner.events if event.kind in ("build", "kernel")] == ["sample"]
    assert [event.kind for event in outer.events].count("kernel") == 2


def test_a_long_recording_keeps_every_event_and_an_error_ends_it():
    law = stoclib.Stable(1.5, 0)
    with pytest.raises(ValueError, match="size"), stoclib.record() as timeline:
        for size in [*[2] * 1500, -1]:
            law.rvs(size)
    assert [event.kind for event in timeline.events].count("kernel") == 1500
    assert not timelines.recording


def test_the_chrome_trace_and_the_picture(tmp_path):
    with stoclib.record() as timeline:
        ERCHMM.loglik(np.linspace(1, 2, 999))
    timeline.save(tmp_path / "trace.json")
    entries = json.loads((tmp_path / "trace.json").read_text())["traceEvents"]
    spans = [entry for entry in entries if entry["ph"] == "X"]
    assert [(span["cat"], span["name"]) for span in spans] == [(event.kind, event.name) for event in timeline.events]
    assert [span["dur"] for span in spans] == pytest.approx([1e6 * (e.end - e.start) for e in timeline.events])

    figure = stoclib.plot(timeline)
    figure.savefig(io.BytesIO(), dpi=30)
    assert any(label.get_text().startswith("sweep") for label in figure.axes[0].get_yticklabels())


def test_an_empty_recording(tmp_path):
    with stoclib.record() as timeline:
        pass
    timeline.save(tmp_path / "trace.json")
    assert timeline.events == json.loads((tmp_path / "trace.json").read_text())["traceEvents"] == []
    assert "nothing ran" in stoclib.plot(timeline).axes[0].get_title()


def test_equal_devices_have_rows_of_their_own(device, tmp_path):
    twins = [stoclib.Device(device._handle) for _ in range(2)]
    with stoclib.record() as timeline:
        for twin, size in (twins[1], 5), (twins[0], 3):
            with stoclib.use_device(twin):
                stoclib.Stable(1.5, 0).rvs(size)
    downloads = {event.device: event.bytes for event in timeline.events if event.kind == "download"}
    assert downloads == {f"{device} #1": 3 * 8, f"{device} #2": 5 * 8}
    assert {event.device for event in timeline.events} == set(downloads)

    timeline.save(tmp_path / "trace.json")
    entries = json.loads((tmp_path / "trace.json").read_text())["traceEvents"]
    assert len({entry["pid"] for entry in entries if entry["name"] == "sample"}) == 2
    assert sum("sample" in label.get_text() for label in stoclib.plot(timeline).axes[0].get_yticklabels()) == 2
