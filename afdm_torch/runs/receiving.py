"""From a recording to the file that it carries, with a report on each packet."""

import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from torch import nn

from afdm_torch.evaluation import engine
from afdm_torch.evaluation.points import Curve, Point
from afdm_torch.evaluation.revisions import revision_of
from afdm_torch.evaluation.storage import TABLE_FILE
from afdm_torch.link import Link
from afdm_torch.modem import diagnosis, transfer
from afdm_torch.modem.air import Air
from afdm_torch.modem.transceiver import NEWER, OTHER_CODE, Packet, Transceiver
from afdm_torch.modem.transfer import File
from afdm_torch.receivers.contract import Adapter
from afdm_torch.receivers.detectors.vamp import VAMPDetector
from afdm_torch.receivers.estimators.then_detect import EstimateThenDetect
from afdm_torch.reports.figures import save_figure
from afdm_torch.reports.reception import reception_figure, write_packet_events
from afdm_torch.reports.tables import aligned, csv_of, csv_text
from afdm_torch.runs import recorded, run_folder, settings
from afdm_torch.runs.config import Run
from afdm_torch.runs.trained import Entry, check_model_is_used, trained_of
from afdm_torch.scenario import Scenario
from afdm_torch.support import files, units
from afdm_torch.support.checks import InputError
from afdm_torch.support.escaping import say, terminal_text

PAYLOAD_FILE, PACKETS_FILE, PICTURE_FILE = "payload.bin", "packets.csv", "reception.png"
_COLUMNS = "packet status ok start stop seconds file offset bytes carrier_offset_hz snr_db"
_CSV_VERSION = 1
_MOST_LISTED = 8


def receive(run: Run) -> list[Packet]:
    """If the file is not whole, this writes what came, and then raises an `InputError`."""
    scenario, waveform, link = recorded.link_of(run)
    modems, trained = _modems(run, scenario, waveform, link)
    sent, packet_bytes = recorded.sent_of(run)
    file = recorded.opened(run, next(iter(modems.values())))
    if (run.out / recorded.SENT_FILE).exists():
        raise InputError(f"out: {run.out} is a folder of afdm-send; choose another out=")
    others = [path.name for path in run.out.glob("payload_[0-9]*.bin")]
    own = [PAYLOAD_FILE, PACKETS_FILE, PICTURE_FILE, *others]
    with run_folder.claim(run.out, run.config["overwrite"], more=own):
        heard = {name: _packets(modem, file, name) for name, modem in modems.items()}
        best = max(heard, key=lambda name: sum(packet.ok for packet in heard[name]))
        modem, packets = modems[best], heard[best]
        for name, entry in trained.items() if sent else ():
            entry.warn_if_trained_on(name, {own.header.key for own in packets if own.header})
        found = transfer.files_in(packets, sent)
        names = [f"payload_{k}.bin" if k > 1 else PAYLOAD_FILE for k in range(1, len(found) + 1)]
        for name, carried in zip(names, found, strict=True):
            if carried.has_any:
                files.write_atomically(run.out / name, bytes(carried.content()))
        rows = list(_rows(packets, dict(zip(names, found, strict=True)), file.source.rate_hz))
        table = csv_of(rows) or ",".join(_row()) + "\r\n"
        files.write_atomically(run.out / PACKETS_FILE, table)
        run_folder.record(run)
        figure = reception_figure(modem, file.source, packets, file.path.name)
        save_figure(figure, run.out / PICTURE_FILE)
        write_packet_events(run.out / "tensorboard", figure, packets)
        _summarise(packets, best if len(modems) > 1 else None)
        if sent and packets and not {OTHER_CODE, NEWER} & {packet.status for packet in packets}:
            curve = Curve(scenario.name, waveform, link.constellation.name, "", "")
            against = sent, packet_bytes, file.source.recording.count
            points = [
                _point(curve._replace(detector=name), modems[name], own, *against)
                for name, own in heard.items()
            ]
            if points := [point for point in points if point.counts.frames]:
                files.write_atomically(run.out / TABLE_FILE, csv_text(points))
                _print_errors(points)
    print(f"{PACKETS_FILE} and {PICTURE_FILE} are in the folder {shlex.quote(str(run.out))}")
    if not any(packet.ok for packet in packets):
        cause = diagnosis.diagnosis(modem, file.source, packets, file.as_type)
        raise InputError(terminal_text(f"nothing was decoded: {cause}."))
    _check_whole(dict(zip(map(run.out.joinpath, names), found, strict=True)), modem, file, packets)
    return packets


def _modems(
    run: Run, scenario: Scenario, waveform: str, link: Link
) -> tuple[dict[str, Transceiver], dict[str, Entry]]:
    models: dict[str, nn.Module] = settings.detectors_of(run, link)
    trained = trained_of(run, link, {*models}, run.config["model"])
    check_model_is_used(run.config["model"], {k: entry.identity for k, entry in trained.items()})
    models |= {own.label(name, run.config, waveform): own.model for name, own in trained.items()}
    estimator = settings.estimator_of(run, Air(scenario, link).link)
    models = models or {"vamp": VAMPDetector(link.constellation)}
    for name, model in models.items():
        if estimator is not None and Adapter(model).truth == ("h",):
            models[name] = EstimateThenDetect(estimator, model, link.constellation)
    return {name: Transceiver(scenario, link, model) for name, model in models.items()}, trained


def _packets(modem: Transceiver, file: recorded.Opened, name: str) -> list[Packet]:
    try:
        return recorded.packets_in(modem, file, f"Receiving with {name}")
    except InputError as error:
        if "NaN" not in str(error) or (cause := diagnosis.misreading(modem, *file[1:])) is None:
            raise
        raise InputError(f"nothing was decoded: {cause}") from None


def _row(**cells: object) -> dict[str, object]:
    return dict.fromkeys(_COLUMNS.split()) | cells | {"format_version": _CSV_VERSION}


def _rows(packets: Sequence[Packet], found: dict[str, File], rate_hz: float) -> Iterator[dict]:
    """Each packet that was found, and then each stretch of a file of which no header came."""
    keys = {(own.size * (own.crc is not None), own.crc or 0): name for name, own in found.items()}
    alone = 0  # the bytes so far in packets that stand alone
    for number, packet in enumerate(packets, 1):
        place: dict[str, object] = {}
        if header := packet.header:
            place = {"file": keys[header.file_bytes, header.file_crc], "bytes": header.length}
            place["offset"] = header.offset if header.file_bytes else alone
            alone += 0 if header.file_bytes else header.length
        yield _row(
            packet=number,
            status=packet.status,
            ok=int(packet.ok),
            start=packet.start,
            stop=packet.stop,
            seconds=round(packet.start / rate_hz, 6),
            carrier_offset_hz=round(packet.carrier_offset_hz, 2),
            snr_db=round(packet.snr_db, 2),
            **place,
        )
    for name, own in found.items():
        for gap in own.unheard():
            yield _row(status="lost", ok=0, file=name, offset=gap.start, bytes=len(gap))


def _summarise(packets: Sequence[Packet], receiver: str | None) -> None:
    if packets:
        by = f" with {receiver}, the best receiver" if receiver else ""
        offset = np.median([packet.carrier_offset_hz for packet in packets])
        say(
            f"Found {units.counted(len(packets), 'packet')}, with {sum(p.ok for p in packets):,} "
            f"ok{by}. SNR {transfer.mean_snr_db(packets):.1f} dB, carrier offset {offset:+,.0f} Hz."
        )


def _point(
    curve: Curve,
    modem: Transceiver,
    packets: Sequence[Packet],
    sent: bytes,
    packet_bytes: int | None,
    samples: int,
) -> Point:
    own = [packet for packet, _, _ in transfer.parts_of(sent, packets)]
    own += [packet for packet in packets if packet.header is None]
    link, snr_db = modem.link, transfer.mean_snr_db(own or packets)
    curve = curve._replace(estimator=modem.decoder.csi(link), code=engine.code_label(link))
    facts = snr_db, link.ebn0_db(snr_db), modem.air.layout.overhead, link.bits_per_sample, False
    counts = transfer.errors_against(sent, packets, packet_bytes, samples)
    return Point(curve, *facts, counts=counts, revision=revision_of(modem.decoder.receiver))


def _print_errors(points: Sequence[Point]) -> None:
    rows = [["against what was sent", "packets", "wrong or lost", "BER"]]
    for point in points:
        own = point.counts
        rows.append(
            [point.curve.detector, f"{own.frames:,}", f"{own.frame_errors:,}", f"{own.ber:.2g}"]
        )
    print(aligned(rows))


def _check_whole(
    found: dict[Path, File], modem: Transceiver, file: recorded.Opened, packets: Sequence[Packet]
) -> None:
    problems = []
    # Packets that stand alone do not say how many there were, so any that failed may be one.
    has_headless = any(packet.header is None for packet in packets)
    for path, own in found.items():
        size = units.counted(own.size, "byte")
        if not own.has_any:
            say(f"Of another file, of {size}, no packet was good. It was not written.")
        elif own.is_whole and own.crc is not None:
            print(f"{path} is whole: {size}, and its CRC holds.")
        elif own.is_whole and not has_headless:
            say(
                f"{path} joins packets that stand alone: {size}. Nothing tells if others were lost."
            )
        elif gaps := own.missing():
            listed = ", ".join(f"{gap.start:,} to {gap.stop - 1:,}" for gap in gaps[:_MOST_LISTED])
            more = f" and {len(gaps) - _MOST_LISTED:,} more stretches" * (len(gaps) > _MOST_LISTED)
            problems.append(
                f"{path} is incomplete: {sum(map(len, gaps)):,} of its {size} are missing, and "
                f"were written as zeros: bytes {listed}{more}."
            )
        else:
            problems.append(f"{path} is incomplete or wrong: {PACKETS_FILE} lists what failed.")
    if not problems:
        return
    cause = "the other packets faded, were dropped, or lie beyond the recording's ends"
    if not all(packet.ok for packet in packets):
        cause = diagnosis.of_damage(modem, file.source, packets)
    raise InputError(terminal_text(f"{' '.join(problems)} Likely cause: {cause}."))
