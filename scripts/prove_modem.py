#!/usr/bin/env python
"""Send files through programs that are not ours: GNU Radio, ffmpeg and sox."""

import argparse
import csv
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from afdm_torch.reports.tables import aligned

CHANNEL = Path(__file__).with_name("gnuradio_channel.py").resolve()
FFMPEG = "ffmpeg -loglevel error -y -i"
AUDIO = {
    "MP3 at 64 kbit/s, 44.1 kHz": f"{FFMPEG} tx/burst.wav -ar 44100 -b:a 64k a.mp3",
    "AAC at 48 kbit/s, 44.1 kHz": f"{FFMPEG} tx/burst.wav -ar 44100 -b:a 48k a.m4a",
    "Opus at 48 kbit/s": f"{FFMPEG} tx/burst.wav -b:a 48k a.opus",
    "sox: reverberation, 100 ppm, 16 kHz, 24 bits": (
        "sox -R tx/burst.wav -b 24 a.wav gain -6 reverb 40 speed 1.0001 rate 16000"
    ),
}


def run(folder: Path, *words: str, may_fail: bool = False) -> None:
    done = subprocess.run(words, cwd=folder, capture_output=True, text=True)
    if done.returncode and not may_fail:
        sys.exit(f"{shlex.join(words)} failed:\n{done.stderr}")


def ours(folder: Path, command: str, *settings: str) -> None:
    module = sys.executable, "-m", f"afdm_torch.cli.{command}"
    run(folder, *module, *settings, "overwrite=true", may_fail=command == "receive")


def send(folder: Path, size: int, *settings: str) -> None:
    (folder / "file").write_bytes(np.random.default_rng(0).bytes(size))
    ours(folder, "send", "input=file", "out=tx", *settings)


def received(folder: Path, name: str, *settings: str) -> list[str]:
    ours(folder, "receive", "out=rx", *settings)
    with (folder / "rx" / "packets.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["packet"]]
    sent, heard = (folder / "file").read_bytes(), folder / "rx" / "payload.bin"
    is_same = heard.exists() and heard.read_bytes() == sent
    snr_db = np.median([float(row["snr_db"]) for row in rows] or [np.nan])
    good = f"{sum(row['ok'] == '1' for row in rows)} of {-(-len(sent) // 1024)}"
    return [name, f"{len(sent):,}", good, f"{snr_db:.1f}", "identical" if is_same else "differs"]


def through_gnuradio(folder: Path, python: str) -> Iterator[list[str]]:
    cases = [("afdm", 10**6, 0), *((own, 2 * 10**5, 500) for own in ("afdm", "otfs", "ofdm"))]
    for waveform, size, doppler in cases:
        send(folder, size, chosen := f"waveforms=[{waveform}]")
        files = "tx/burst.sigmf-data", "heard.cf32"
        run(folder, python, str(CHANNEL), *files, f"--doppler-hz={doppler}")
        paths = f"fading at {doppler} Hz" if doppler else "fixed paths"
        yield received(folder, f"GNU Radio, {paths}, {waveform}", chosen, f"recording={files[1]}")


def through_codecs(folder: Path) -> Iterator[list[str]]:
    send(folder, 10**4, "scenario=audio")
    for name, command in AUDIO.items():
        run(folder, *(words := command.split()))
        if words[0] == "ffmpeg":
            run(folder, *FFMPEG.split(), words[-1], "a.wav")
        yield received(folder, name, "scenario=audio", "recording=a.wav")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["gnuradio", "audio"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--python", default="/usr/bin/python3", help="one that has GNU Radio")
    given, rows = parser.parse_args(), [["through", "bytes", "packets ok", "SNR (dB)", "file"]]
    with tempfile.TemporaryDirectory() as folder:
        try:
            rows += through_gnuradio(Path(folder), given.python) if parts[0] in given.only else ()
            rows += through_codecs(Path(folder)) if parts[1] in given.only else ()
        except FileNotFoundError as error:
            sys.exit(f"{error}. On Debian: apt install gnuradio ffmpeg sox")
    print(aligned(rows))


if __name__ == "__main__":
    main()
