"""afdm-receive: find the packets in a recording, and write the file that they carry."""

from afdm_torch.cli import app


def main() -> None:
    app.launch("afdm_torch.runs.receiving:receive", "receive", __doc__)


if __name__ == "__main__":
    main()
