# Shared by the commands that read packets from a recording.
recording: null  # a file of samples with packets of afdm-send: SigMF, WAV, .cu8, .cs8, .cs16 or .cf32
sent: null  # the folder that afdm-send wrote, or the file that it sent
sample_type: null  # cu8, cs8, cs16 or cf32, if the file's name does not end in it
sample_rate: null  # in hertz; null: what the file states, or else the scenario's
offset_hz: null  # where the signal lies, if that is far from the recording's middle
swap_iq: false  # for a radio that swaps I and Q, or mirrors the spectrum
