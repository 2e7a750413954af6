"""afdm-send: turn a file into samples for a radio or a loudspeaker."""

from afdm_torch.cli import app


def main() -> None:
    app.launch("afdm_torch.runs.sending:send", "send", __doc__)


if __name__ == "__main__":
    main()
