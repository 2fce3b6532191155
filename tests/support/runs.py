"""Messages of `oddball` and `assr` runs, written by hand."""

DEVICE = {"profile": "simulated", "electrodes": ["AF7", "AF8", "TP9", "TP10"]}


def _message(kind, time):
    names = {"v": 1, "id": "den", "kind": kind, "model": kind, "seq": 0, "t": 1.0, "time": time}
    return names | {"state": "ok", "reason": None, "quality": 1.0, "probabilities": None}


def oddball_message(time, p=0.002):
    times_s = [(n - 6) / 32 for n in range(32)]
    wave_uv = [round(6 * max(1 - abs(t - 0.375) / 0.125, 0), 2) for t in times_s]
    return _message("oddball", time) | {
        "amplitude_uv": 6.0,
        "latency_s": 0.375,
        "electrode": "TP9",
        "p": p,
        "targets": 40,
        "standards": 160,
        "difference": {"times_s": times_s, "uv": {"TP9": wave_uv}, "error_uv": {"TP9": [1] * 32}},
    }


def assr_message(time, event="40Hz", coherence=0.6, p=0.05, trials=15):
    measured = {"frequency_hz": 40.0, "electrode": "TP9", "phase_coherence": coherence}
    measured |= {"phase_p": p, "snr": 2.0, "snr_p": 0.5, "amplitude_uv": 0.2}
    added = {"event": event, "trials": trials, "trial_s": 1.0, "frequencies": [measured]}
    return _message("assr", time) | added | {"warning": None}
