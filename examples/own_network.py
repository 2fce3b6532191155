"""Trains a small PyTorch network on simulated people, and writes it as ONNX for `import-model`."""

import argparse
import warnings
from pathlib import Path

import mne
import torch
from simulated_study import BLOCK_S, CHANNELS, REST_S, blocks_of, write_person
from torch import nn

import cogmeter

WINDOWS = cogmeter.WindowSpec(CHANNELS, rate_hz=128, window_seconds=2, band_hz=(1, 40))
LEVELS = {"easy": "low", "hard": "high"}


def write_manifest(path: Path, people: range) -> Path:
    rows = ["path,subject,session,label,start,stop"]
    for person in people:
        name = f"simulated-{person + 1}"
        write_person(path.with_name(f"{name}.fif"), person)
        rows.append(f"{name}.fif,{name},1,baseline,0,{REST_S}")
        for index, block in enumerate(blocks_of(person)):
            start_s = REST_S + index * BLOCK_S
            rows.append(f"{name}.fif,{name},1,{LEVELS[block]},{start_s},{start_s + BLOCK_S}")
    path.write_text("\n".join(rows) + "\n", "utf-8")
    return path


class LogPower(nn.Module):
    def forward(self, signal: torch.Tensor) -> torch.Tensor:
        return (signal * signal).mean(dim=2).clamp(min=1e-6).log()


def train(manifest: Path) -> nn.Module:
    windows = cogmeter.read_windows(manifest, WINDOWS, n_jobs=1)
    samples, levels = torch.tensor(windows.samples), torch.tensor(windows.levels).long()
    torch.manual_seed(0)
    # Two filters for each electrode, their power, and a linear layer.
    n_channels = len(CHANNELS)
    network = nn.Sequential(
        nn.Conv1d(n_channels, 2 * n_channels, 33, groups=n_channels, bias=False),
        LogPower(),
        nn.BatchNorm1d(2 * n_channels),
        nn.Linear(2 * n_channels, len(windows.classes)),
    )
    optimiser = torch.optim.Adam(network.parameters(), lr=0.01)
    for rows in torch.randint(len(levels), (150, 32)):
        optimiser.zero_grad()
        torch.autograd.backward(nn.functional.cross_entropy(network(samples[rows]), levels[rows]))
        optimiser.step()
    return network.eval()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a new folder")
    folder = parser.parse_args().folder
    try:
        folder.mkdir(parents=True)
    except OSError as error:
        parser.error(f"cannot make {folder} ({error.strerror}). Name a new folder.")
    mne.set_log_level("ERROR")
    write_manifest(folder / "test.csv", range(3, 4))
    network = train(write_manifest(folder / "train.csv", range(3)))
    one_window = torch.zeros(1, len(CHANNELS), round(WINDOWS.rate_hz * WINDOWS.window_seconds))
    # The older exporter needs no further package, and keeps the weights in the file.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        torch.onnx.export(network, (one_window,), folder / "net.onnx", dynamo=False)
    print(f"Wrote {folder / 'net.onnx'}")


if __name__ == "__main__":
    main()
