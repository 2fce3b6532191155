"""Scores an MNE recording, and compares its conditions: python examples/notebook.py FILE"""

import sys

import mne

import cogmeter

raw = mne.io.read_raw(sys.argv[1], verbose="error")  # Crop it, or mark bad channels, as usual.
table = cogmeter.score(raw, baseline_seconds=20, features=True).to_data_frame()
print(table.groupby("condition")[["load", "engagement", "blinks_per_minute"]].mean().round(2))
