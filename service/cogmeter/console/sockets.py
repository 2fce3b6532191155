"""The WebSockets: one for estimates and labels, and one for band powers and traces to draw.

Each connection has a task of its own, so a slow reader holds up only itself.

`ws` takes `{"label": "low"}` or the text `label/low`. It answers with the kind `label`, or with
`error` and the cause, and stays open. A socket is cut when the daemon drops its headset.

`signal` sends these kinds while there is signal:

- `layout`, first and when the electrodes change: `channels`; `places` as `[x, y]` from above, x to
  the right and y to the nose, with the nasion at 1; and `advice` by fault.
- `bands`, 4 a second: `t`, `bands_hz`, and `power_uv2` by band, which is null where it is withheld
  or beyond the source's bandwidth.
- `traces`, 4 a second with `?traces=1`: `t`, `rate_hz`, and `samples_uv` with one list per channel,
  filtered and thinned for display. The first holds up to 11 s.
"""

import asyncio
import contextlib
import math
from collections.abc import AsyncGenerator, Callable, Sequence
from functools import partial

import numpy as np
from aiohttp import web

from cogmeter.console.access import SOCKET_PROTOCOL
from cogmeter.console.api import status_message
from cogmeter.console.labels import answer_socket
from cogmeter.control import HeadsetControl, Headsets, headset_of
from cogmeter.dsp.filters import HOP_S, HOPS_PER_SECOND, WORKING_RATE_HZ, bandwidth_hz
from cogmeter.dsp.preprocessing import Hop
from cogmeter.dsp.quality import ADVICE
from cogmeter.eeg import Message, SignalInfo
from cogmeter.electrodes import positions
from cogmeter.scoring.feature_options import BANDS_HZ
from cogmeter.sinks.sink import to_json

STATUS_EVERY_S = 1.0
SEND_TIMEOUT_S = 5.0
"""A reader that takes nothing for this long is cut off, and can come back for fresh data."""
_HEARTBEAT_S = 20.0

_Messages = AsyncGenerator[Message, None]

_BAND_HOPS = 2 * HOPS_PER_SECOND
_AVERAGED_SAMPLES = 2


def add_socket_routes(app: web.Application, headsets: Headsets) -> None:
    """Adds the `ws` and `signal` routes. A socket closes at shutdown, or if its headset leaves."""
    senders: set[asyncio.Task[None]] = set()

    async def serve(
        request: web.Request,
        messages: _Messages,
        answer: Callable[[str | bytes], Message] | None = None,
    ) -> web.WebSocketResponse:
        socket = web.WebSocketResponse(
            protocols=[SOCKET_PROTOCOL], heartbeat=_HEARTBEAT_S, compress=False, max_msg_size=1024
        )
        await socket.prepare(request)
        sender = asyncio.create_task(_send(request, socket, messages))
        senders.add(sender)
        try:
            with contextlib.suppress(ConnectionError):
                async for received in socket:  # Reading also answers pings and notices a close.
                    if answer and received.type in (web.WSMsgType.TEXT, web.WSMsgType.BINARY):
                        await socket.send_str(to_json(answer(received.data)))
        finally:
            senders.discard(sender)
            sender.cancel()
        return socket

    def follow(request: web.Request) -> tuple[HeadsetControl, Callable[[], bool]]:
        """A headset that leaves and comes back is a new object, so its readers must reconnect."""
        headset = headset_of(request, headsets)
        return headset, lambda: headsets.get(headset.id) is headset

    async def estimates(request: web.Request) -> web.WebSocketResponse:
        headset, is_served = follow(request)
        answer = partial(answer_socket, app, headset)
        return await serve(request, _estimates(headset, is_served), answer)

    async def signal(request: web.Request) -> web.WebSocketResponse:
        with_traces = request.query.get("traces") == "1"
        return await serve(request, _signal(*follow(request), with_traces))

    async def close_all(_: web.Application) -> None:
        for sender in senders:
            sender.cancel()

    app.on_shutdown.append(close_all)
    app.add_routes(
        [web.get("/api/headsets/{id}/ws", estimates), web.get("/api/headsets/{id}/signal", signal)]
    )


async def _send(request: web.Request, socket: web.WebSocketResponse, messages: _Messages) -> None:
    try:
        with contextlib.suppress(ConnectionError, TimeoutError):
            async with contextlib.aclosing(messages):
                async for message in messages:
                    async with asyncio.timeout(SEND_TIMEOUT_S):
                        await socket.send_str(to_json(message))
    finally:
        # A polite close would wait behind everything that the reader has not taken.
        if request.transport and not socket.closed:
            request.transport.abort()


async def _estimates(headset: HeadsetControl, is_served: Callable[[], bool]) -> _Messages:
    loop = asyncio.get_running_loop()
    with headset.subscribe() as subscription:
        while is_served():
            yield status_message(headset)
            due_s = loop.time() + STATUS_EVERY_S
            while loop.time() < due_s:
                try:
                    async with asyncio.timeout_at(due_s):
                        message = await anext(subscription)
                except TimeoutError:
                    break
                yield message


async def _signal(
    headset: HeadsetControl, is_served: Callable[[], bool], with_traces: bool
) -> _Messages:
    described, sent_s = None, -math.inf
    while is_served():
        info, hops = headset.info, headset.recent_hops()
        if info and info != described:
            described, sent_s = info, -math.inf
            yield layout_message(info)
        if info and hops and hops[-1].samples_uv.shape[1] == len(info.channels):
            newest_s = hops[-1].newest_time_s
            if newest_s != sent_s:
                fresh = [hop for hop in hops if hop.newest_time_s > sent_s] or hops[-1:]
                sent_s = newest_s
                yield bands_message(hops, info)
                if with_traces:
                    yield traces_message(fresh)
        await asyncio.sleep(HOP_S)


# Recent signal made ready to draw. It is computed only while a page is connected.


def layout_message(info: SignalInfo) -> Message:
    """Projects the electrodes onto a head seen from above.

    `places` has shape (channels, 2): x to the right ear, y to the nose, 1 at the nasion.
    """
    x, y, z = positions(info.channels).T
    radius, angle = np.arccos(np.clip(z, -1, 1)) / (np.pi / 2), np.arctan2(y, x)
    places = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)]).round(3)
    return {
        "kind": "layout",
        "channels": info.channels,
        "places": places.tolist(),
        "advice": ADVICE,
    }


def traces_message(hops: Sequence[Hop]) -> Message:
    """The filtered signal of one or more consecutive hops, at half the working rate.

    `samples_uv` has shape (channels, samples), and `t` is the time of the last sample.
    """
    samples_uv = np.nan_to_num(np.concatenate([hop.samples_uv for hop in hops]))
    coarse_uv = samples_uv.reshape(-1, _AVERAGED_SAMPLES, samples_uv.shape[1]).mean(axis=1)
    return {
        "kind": "traces",
        "t": hops[-1].newest_time_s,
        "rate_hz": WORKING_RATE_HZ / _AVERAGED_SAMPLES,
        "samples_uv": coarse_uv.T.astype(float).round(1).tolist(),
    }


def bands_message(hops: Sequence[Hop], info: SignalInfo) -> Message:
    """Band powers of the last 2 s, averaged over the electrodes that were good throughout.

    `hops` are one or more, the oldest first. The signal's bandwidth decides which bands can be
    measured. `power_uv2` is in µV² for each band, or null if the signal is bad or too short.
    """
    hops = hops[-_BAND_HOPS:]
    usable = np.all([hop.quality.usable for hop in hops], axis=0)
    is_broken = len(hops) < _BAND_HOPS or any(hop.is_first for hop in hops[1:])
    power_uv2: dict[str, float | None] = dict.fromkeys(BANDS_HZ)
    if usable.any() and not is_broken and not any(hop.quality.problem for hop in hops):
        samples_uv = np.concatenate([hop.samples_uv for hop in hops])[:, usable]
        taper = np.hanning(len(samples_uv))
        spectrum = np.fft.rfft((samples_uv - samples_uv.mean(axis=0)) * taper[:, None], axis=0)
        bins_uv2 = 2 * np.mean(abs(spectrum) ** 2, axis=1) / (len(taper) * (taper**2).sum())
        bins_hz = np.fft.rfftfreq(len(taper), 1 / WORKING_RATE_HZ)
        for band, (low_hz, high_hz) in BANDS_HZ.items():
            if high_hz <= bandwidth_hz(info):
                inside = (bins_hz >= low_hz) & (bins_hz < high_hz)
                power_uv2[band] = round(float(bins_uv2[inside].sum()), 3)
    return {
        "kind": "bands",
        "t": hops[-1].newest_time_s,
        "bands_hz": BANDS_HZ,
        "power_uv2": power_uv2,
    }
