"""afdm-compare: BER curves of detectors and waveforms on the same frames."""

import os

import torch
import torch.distributed as dist

from afdm_torch.cli import app, run_folder, settings
from afdm_torch.cli.comparison import Comparison


def compare(run: app.Run) -> None:
    sharded = int(os.environ.get("WORLD_SIZE", 1)) > 1
    device = settings.device_of(run.config["device"])
    if sharded and device.type != "cpu" and device.index is None:
        device = torch.device(device.type, int(os.environ.get("LOCAL_RANK", 0)))
    scenario = settings.scenario_of(run)
    links = settings.links_of(run, scenario, settings.constellation_of(run, scenario))
    comparison = Comparison(run, scenario, links, device)
    if sharded:
        dist.init_process_group("gloo")  # only counts travel, so the CPU backend serves any device
    try:
        if sharded and dist.get_rank() > 0:
            comparison.follow()
            return
        with run_folder.claim(run.out, run.config["overwrite"], run.config["resume"]):
            comparison.restore(run.out)
            run_folder.record(run.out, run.config)
            comparison.lead(run.out, sharded)
    finally:
        if sharded:
            dist.destroy_process_group()


def main() -> None:
    app.launch("afdm_torch.cli.compare:compare", "compare")


if __name__ == "__main__":
    main()
