"""The routine's order, time and losses, on a real pipeline whose clock and page a test drives."""

import asyncio
import contextlib
import json
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

from cogmeter.daemon import routine as routines
from cogmeter.daemon.config import HeadsetSettings, Settings
from cogmeter.daemon.headset import Headset
from cogmeter.daemon.home import Home
from cogmeter.daemon.outputs import DaemonContext, Outputs
from cogmeter.demo.home import HomeWearer
from cogmeter.demo.wearer import INFO
from cogmeter.eeg import Marker
from cogmeter.errors import UserError
from cogmeter.people.history import History
from cogmeter.sinks.mqtt.address import parse_broker
from cogmeter.sinks.mqtt.hub import Commands
from support.processes import eventually

TONES = (["standard"] * 3 + ["target"]) * 10
CLICKS = ["40Hz"] * 9


class Rig:
    def __init__(self, headset, outputs, clock):
        self.headset, self.outputs, self.routine = headset, outputs, outputs.routine
        self.clock, self.wearer, self.page = clock, HomeWearer(), "tablet"

    def __getitem__(self, name):
        return self.routine.status[name]

    def say(self, word):
        self.routine.hear(self.page, word, self["turn"])

    async def second(self, marker=None, *, has_signal=True):
        with self.headset.pipeline as pipeline:
            start_s, messages = self.clock.now_s, []
            if marker:
                self.wearer.on_marker(start_s, marker)
                messages += pipeline.mark(Marker(start_s, marker))
            if has_signal:
                messages += pipeline.push(*self.wearer.read(start_s + np.arange(250) / 250))
            else:
                messages += pipeline.no_signal(start_s + 1, "lost")
        self.clock.now_s += 1
        self.outputs.publish(messages)
        if self.page and self.routine.status:
            self.say("hold")
        await asyncio.sleep(0.002)

    async def until(self, part, step, **options):
        """The clock stands still while a thread works, so a busy machine changes nothing."""
        for _ in range(1000):
            await self.settle()
            if (self["part"], self["step"]) == (part, step):
                return
            await self.second(**options)
        raise AssertionError(self.routine.status)

    async def settle(self):
        await asyncio.sleep(0.002)
        await asyncio.to_thread(int)  # There is one thread, so earlier work has ended.

    async def take(self, part, markers=()):
        await self.until(part, "instruct")
        self.say("begin")
        await self.until(part, "measure")
        for marker in markers:
            await self.second(marker)

    async def finish(self):
        for _ in range(2):
            await self.second()
        self.say("finish")


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setenv("COGMETER_DATA_DIR", str(tmp_path / "data"))
    monkeypatch.setattr(routines, "_POLL_S", 0.001)
    monkeypatch.setattr("cogmeter.features.resting.WANTED_CLEAN_S", 32)
    monkeypatch.setattr(Headset, "info", INFO)
    clock = SimpleNamespace(now_s=0.0)
    now = SimpleNamespace(time=lambda: clock.now_s, monotonic=lambda: clock.now_s)
    monkeypatch.setattr(routines, "time", now)

    async def main(scenario, parts, models):
        asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(1))
        headset = Headset(HeadsetSettings(id="den", person="Ann", models=models))
        with headset.pipeline as pipeline:
            pipeline.begin(INFO)
        broker = parse_broker("embedded:0")
        context = DaemonContext(Settings(lsl_out=False), broker, None, None, {})
        outputs = Outputs(headset, context, Home(headset, History()))
        async with contextlib.AsyncExitStack() as stack:
            for sink in (outputs.home, outputs.home.summaries, outputs.routine):
                await stack.enter_async_context(headset.sinks.running(sink))
            await outputs.routine.choose_parts(parts)
            await scenario(Rig(headset, outputs, clock))
        assert not any(headset.sinks.failures.values())

    return lambda scenario, parts=routines.PARTS, models=("rest",): asyncio.run(
        main(scenario, parts, models)
    )


def stored(person):
    return [(x.kind, x.fields["state"]) for x in History().sittings(person, None)]


def test_a_hub_asks_for_a_visitor_whose_parts_are_each_stored_once(run):
    async def scenario(rig):
        replies = []
        client = SimpleNamespace(publish_now=lambda _, x: replies.append(json.loads(x)))
        commands = Commands("cogmeter/den", rig.routine, print)
        serving = asyncio.create_task(commands.serve(client))
        for text in ('{"command": "start_routine", "person": "Bob"}', "start_sitting"):
            commands.receive(SimpleNamespace(payload=text.encode(), retain=False))
        await eventually(lambda: len(replies) == 2)
        serving.cancel()
        assert replies[0]["ok"]
        assert "A routine is running for Bob" in replies[1]["reason"]
        rig.say("hold")
        await rig.take("rest")
        for part, markers in ("oddball", TONES), ("assr", CLICKS):
            await rig.take(part, markers)
            await rig.finish()
        await rig.until("assr", "over")
        assert rig["cut_short"] is None
        assert {x.name for x in rig.headset.pipeline.models} == {"rest", "assr", "oddball"}

    run(scenario, models=("rest", "assr", "oddball"))
    assert (stored("Bob"), stored("Ann")) == ([(x, "ok") for x in routines.PARTS], [])
    oddball, assr = (x.fields for x in History().sittings("Bob", None)[1:])
    assert (oddball["targets"], assr["trials"]) == (10, len(CLICKS))
    assert max(oddball["p"], assr["p"]) < 0.01, "the demo's wearer responds"


@pytest.mark.parametrize("cause", ["stopped", "no_signal", "no_page", "no_time"])
def test_a_routine_that_is_cut_short_keeps_its_finished_parts_and_no_other(run, cause, monkeypatch):
    if cause == "no_time":
        monkeypatch.setattr(routines, "LONGEST_S", 230.0)

    async def scenario(rig):
        await rig.routine.start_routine(page=rig.page)
        await rig.take("rest")
        await rig.take("assr", CLICKS * 2)
        if cause == "stopped":
            rig.stopping = asyncio.create_task(rig.routine.cancel())
        elif cause == "no_page":
            rig.page = None
            rig.clock.now_s += routines.CONTINUE_WAIT_S
        await rig.until("assr", "over", has_signal=cause != "no_signal")
        assert (rig["cut_short"], list(rig["results"])) == (cause, ["rest"])
        assert rig.clock.now_s < routines.LONGEST_S + 10
        assert [x.name for x in rig.headset.pipeline.models] == ["rest"]

    run(scenario, ["assr", "rest"])
    assert stored("Ann") == [("rest", "ok")]


def test_the_three_parts_at_their_real_length_end_within_ten_minutes(run, monkeypatch):
    async def scenario(rig):
        async def wait(seconds):
            for _ in range(round(seconds)):
                await rig.second()

        pace = rig.routine.pace
        await rig.routine.start_routine(page=rig.page)
        await wait(4 * pace.instruction_s)  # The longest check of the volume.
        trains_s = pace.trains * (pace.train_interval_s + pace.train_jitter_s)
        for part, sounds_s in zip(
            routines.PARTS, (0, pace.tones * pace.tone_interval_s, trains_s), strict=True
        ):
            await rig.until(part, "instruct")
            await wait(pace.instruction_s)
            await rig.take(part)
            if sounds_s:
                await wait(sounds_s)
                await rig.finish()
        await rig.until("assr", "over")
        assert (rig["cut_short"], tuple(rig["results"])) == (None, routines.PARTS)
        assert 480 < rig.clock.now_s < 600

    monkeypatch.setattr("cogmeter.features.resting.WANTED_CLEAN_S", routines.WANTED_CLEAN_S)
    run(scenario)


def test_a_hub_may_ask_while_the_headset_is_off_and_the_request_lapses(run, monkeypatch):
    async def scenario(rig):
        monkeypatch.setattr(Headset, "info", None)
        with pytest.raises(UserError, match="Switch the headset on"):
            await rig.routine.start_routine(page=rig.page)
        rig.page = None
        await rig.routine.start_routine()
        rig.clock.now_s += routines.START_WAIT_S - 5
        await rig.until("rest", "over", has_signal=False)
        assert (rig["cut_short"], rig["has_begun"]) == ("no_page", False)
        assert rig.clock.now_s > routines.START_WAIT_S

    run(scenario)
    assert not History().people()


def test_one_page_guides_and_the_next_starts_the_part_afresh(run):
    async def scenario(rig):
        await rig.routine.start_routine(page=rig.page)
        await rig.take("assr", CLICKS)
        for word in ("hold", "finish", "leave"):
            rig.routine.hear("laptop", word, rig["turn"])
        await rig.second()
        assert (rig["page"], rig["step"]) == ("tablet", "measure")
        rig.page = "laptop"  # The tablet says no more.
        await rig.take("assr", CLICKS)
        await rig.finish()
        await rig.until("assr", "over")

    run(scenario, ["assr"])
    assert [x.fields["trials"] for x in History().sittings("Ann", None)] == [len(CLICKS)]


@pytest.mark.parametrize(("parts", "expected"), [(["rest"], [("rest", "ok")]), (["assr"], [])])
def test_a_sitting_starts_by_itself_only_where_no_sounds_are_chosen(run, parts, expected):
    async def scenario(rig):
        for wrong in ([], ["rest", "nap"]):
            with pytest.raises(UserError, match="one or more of rest, oddball, assr"):
                await rig.routine.choose_parts(wrong)
        sittings, shown = rig.outputs.home.sittings, set()
        follow = sittings.follow
        sittings.follow = lambda: (shown.add(sittings.progress is not None), follow())
        for _ in range(40):
            await rig.second()
        assert any(shown) == bool(expected), "no page may glimpse a sitting that is dropped"

    run(scenario, parts)
    assert stored("Ann") == expected


def test_sounds_outside_a_routine_are_stored_as_what_they_are(run):
    async def scenario(rig):
        for marker in [*[None] * 20, *TONES, "oddball/finish", None, None, None]:
            await rig.second(marker)

    run(scenario, ["rest"], ("rest", "assr@0.5", "oddball"))
    assert stored("Ann") == [("oddball", "ok")]
    assert not History().summaries("Ann")
