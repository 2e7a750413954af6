"""afdm-sense: how well estimators find the range and the speed of targets, beside the bound."""

from afdm_torch.cli import app


def main() -> None:
    app.launch("afdm_torch.runs.comparing:sense", "sense", __doc__)


if __name__ == "__main__":
    main()
