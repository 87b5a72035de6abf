"""What a block may know of its run, and what the run keeps of the block."""

import logging
import os
import time

import numpy as np
import psutil
from chains import both_runners, flows, line, until, values
from standins import Clock, Echo, Gain, Meter, Tick

from scattermap.blocks import Block
from scattermap.flowgraphs import run, start


class Doubting(Gain):
    outputs = Gain.outputs | {"verdict": Echo}

    def check(self):
        logging.getLogger("scattermap.blocks").warning("in the check")

    def process(self, frame):
        logging.getLogger("scattermap.blocks").info("only a note")
        logging.getLogger(__name__).warning("in each frame")
        return frame

    def finish(self):
        logging.getLogger("scattermap.blocks").warning("at the end")
        return Echo(sweep=99)


class Calibrating(Gain):
    """Takes its gain from the first frame that it ever sees, and dies in sweep 3."""

    def process(self, frame):
        if self.checkpoint is None:
            self.checkpoint = {"gain": np.array([frame.sweep + 2.0])}
        if frame.sweep == 3:
            os._exit(7)
        return Tick(**frame.stamp, value=self.checkpoint["gain"][0], data=frame.data)


class Radio(Clock):
    live = True


class Skipping(Block):
    inputs, outputs = Gain.inputs, Gain.outputs

    @property
    def keeps_up(self):
        return self.live_input

    def process(self, frame):
        self.counters["skipped"] += self.reader_busy
        return None if self.reader_busy else frame


class Aside(Gain):
    background = True


class SlowMeter(Meter):
    def process(self, frame):
        time.sleep(0.02)
        return super().process(frame)


@both_runners
def test_each_warning_is_gathered_once_and_an_unwired_verdict_is_kept(in_process, caplog):
    caplog.set_level("INFO")
    summary = run(line(f"{__file__}:Doubting"), sweeps=3, in_process=in_process)
    assert (
        summary.warnings == summary.as_dict()["warnings"] == ["in the check", "in each frame", "at the end"]
    )
    assert "only a note" in caplog.text
    assert summary.latest(Echo).sweep == 99
    assert repr(summary) == "<Summary: 3 sweeps, value 1, 3 warnings>"


def test_warnings_are_bounded_and_belong_to_one_run():
    class Chatty(Gain):
        def process(self, frame):
            logging.getLogger("scattermap").warning("sweep %d", frame.sweep)

    assert run(line(Chatty), sweeps=300, in_process=True).warnings == [f"sweep {n}" for n in range(100)]
    assert run(line(), sweeps=1, in_process=True).warnings == []


def test_a_checkpoint_outlives_the_process():
    summary = run(line(f"{__file__}:Calibrating"), sweeps=50)
    assert summary.as_dict()["restarts"] == 1
    assert summary.history[-1].sweep == 49
    assert set(values(summary.history)) == {2}


@both_runners
def test_behind_a_live_source_a_block_skips_what_its_reader_cannot_take(in_process):
    graph = line(f"{__file__}:Skipping")
    graph.add("source", f"{__file__}:Radio")
    graph.add("meter", f"{__file__}:SlowMeter")
    graph.place.clear()
    assert graph.check().blocks["source"].reader_keeps_up
    status = run(graph, sweeps=200, in_process=in_process).as_dict()
    skipped, taken = status["blocks"]["middle"]["counters"]["skipped"], status["blocks"]["meter"]["frames_in"]
    assert skipped + taken == 200 and skipped and taken
    assert (status["dropped"], status["blocks"]["middle"]["waiting_output_s"]) == (0, 0)


def test_behind_a_file_nothing_is_skipped():
    graph = line(Skipping)
    graph.add("meter", SlowMeter)
    assert values(run(graph, sweeps=3, in_process=True).history) == [0, 1, 2]


def test_a_background_block_gives_way_once_the_run_has_a_pace_to_keep():
    with start(line(f"{__file__}:Aside")) as chain:
        flows(chain)
        middle, source = (
            psutil.Process(chain.status()["blocks"][name]["pid"]) for name in ("middle", "source")
        )
        assert middle.nice() == source.nice() == os.nice(0)
        chain.set("run.pace", 100)
        until(lambda: middle.nice() == min(os.nice(0) + 10, 19))
        assert source.nice() == os.nice(0)
