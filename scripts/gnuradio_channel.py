#!/usr/bin/python3
"""Pass a cf32 file through GNU Radio's channel models. It needs a Python that has GNU Radio."""

import argparse

from gnuradio import blocks, channels, gr

RATE, OVERSAMPLING, LEVEL = 1.024e6, 4, 0.2  # of the scenario sdr
DELAYS = 0, 6, 15  # in the file's samples


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source")
    parser.add_argument("target")
    parser.add_argument("--snr-db", type=float, default=25, help="in the link's band")
    parser.add_argument("--offset-hz", type=float, default=21_300)
    parser.add_argument("--ppm", type=float, default=100)
    parser.add_argument("--doppler-hz", type=float, default=0, help="above 0, the paths fade")
    given = parser.parse_args()
    chain = [blocks.file_source(gr.sizeof_gr_complex, given.source)]
    taps = [0j] * (DELAYS[-1] + 1)
    if given.doppler_hz:
        delays, sizes = [delay + 4.3 for delay in DELAYS], [3**-0.5] * 3
        fading = 8, given.doppler_hz / RATE, False, 0, 1, delays, sizes, 26
        chain.append(channels.selective_fading_model(*fading))
        taps[0] = 1
    else:
        for delay, gain in zip(DELAYS, (0.8, 0.36 - 0.36j, 0.32j), strict=True):
            taps[delay] = gain
    noise = LEVEL * (OVERSAMPLING * 10 ** (-given.snr_db / 10)) ** 0.5
    chain += [
        channels.channel_model(noise, given.offset_hz / RATE, 1 + given.ppm * 1e-6, taps, 1),
        channels.iqbal_gen(1.0, 5.0, 1),
        blocks.add_const_cc(0.03 - 0.02j),
        blocks.file_sink(gr.sizeof_gr_complex, given.target),
    ]
    graph = gr.top_block()
    graph.connect(*chain)
    graph.run()


if __name__ == "__main__":
    main()
