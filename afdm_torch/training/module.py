"""The Lightning module that trains any receiver, and the transmitter with it."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import lightning
import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from afdm_torch.evaluation.counts import Counts
from afdm_torch.evaluation.measure import measure
from afdm_torch.evaluation.mistakes import warn_of_probabilities
from afdm_torch.frames import Frames
from afdm_torch.link import Link
from afdm_torch.receivers.contract import Reception
from afdm_torch.receivers.feed import decodings, layer_llrs, receive
from afdm_torch.seeding import Split, batch_rng
from afdm_torch.support import building, checks
from afdm_torch.support.checks import InputError
from afdm_torch.support.errors import warn
from afdm_torch.support.modules import evaluating
from afdm_torch.training import link_parts, schedules
from afdm_torch.training.recipe import Recipe, cross_entropy, default_snr_db, estimate_cost
from afdm_torch.training.vary import LinkRange

_VALIDATION_SYMBOLS_PER_BATCH = 2**16
_CALIBRATION_SYMBOLS = 2**13  # in every step: more measure the back-off better, and take longer
_LEAST_LOSS_SCALE = 2**-14
# Of the mean loss, added to each frame's. Less favours hard frames more, and lets weights grow.
_EASY_FRAMES_FLOOR = 0.25


class Diverged(RuntimeError):
    """The loss or its gradient is not finite."""


class _Ticks:
    """Stands in for a data loader. Frames are drawn inside the step, since gradients flow into
    the transmitter, and from the step's number, so that a resumed run sees the same ones."""

    def __iter__(self) -> Iterator[int]:
        return itertools.count()


class Training(lightning.LightningModule):
    """Trains `model` on fresh frames from `link`. It brings its own data: give `fit` none.

    Args:
        loss: `loss(llr, bits)`, with the bits as floats. One value per bit, symbol or frame is
            weighted by frame as the recipe says; a single value is used as it is.
        optimizer: called with the parameter groups, and with `lr` unless that is bound.
        scheduler: called with the optimiser, and with the run's length if it names `steps`,
            `total_steps` or `T_max`. It steps with the optimiser.
        learn: parts of the link to train too: c1, c2, constellation, points, pilot, precoder,
            transmitter, receiver, or one stage such as transmitter.NAME.
        links: a range around `link`, from which each batch draws its own.
        recipe: the settings of the config's `training` section, such as `snr_db=[5, 15]`.
    """

    def __init__(
        self,
        model: nn.Module,
        link: Link,
        *,
        loss: Callable[[Tensor, Tensor], Tensor] = cross_entropy,
        optimizer: Callable[..., Optimizer] = torch.optim.Adam,
        scheduler: Callable[..., Any] | None = schedules.linear,
        learn: Sequence[str] = (),
        seed: int = 0,
        links: LinkRange | None = None,
        **recipe: Any,
    ) -> None:
        super().__init__()
        checks.instance("model", model, nn.Module)
        checks.instance("link", link, Link)
        for name, part in (("loss", loss), ("optimizer", optimizer), ("scheduler", scheduler)):
            if part is not None and not callable(part):
                raise InputError(
                    f"{name} must be a class or a function, such as one from functools.partial "
                    f"(got a built {type(part).__name__})"
                )
        if recipe.get("snr_db") is None:
            recipe["snr_db"] = default_snr_db(link)
        self.recipe: Recipe = building.call("training", Recipe, recipe)
        link_parts.check_pilot_is_used(model, learn)
        if self.recipe.estimate_weight and "pilot" in link_parts.listed(learn):
            raise InputError(
                "training.estimate_weight would reward a pilot for taking the data's energy; set "
                "it to 0 with learn=[pilot]"
            )
        self._fixed = link_parts.make_learnable(link, learn)
        self._held = [p for part in self._fixed for p in part.parameters() if p.requires_grad]
        if link.layout is not None and "pilot" not in link_parts.listed(learn):
            self._held += link.layout.parameters(recurse=False)  # as loaded from an earlier run
        if links is not None:
            links.check_learned(link_parts.listed(learn))
        self.link, self.links, self.model, self.loss = link, links, model, loss
        self.make_optimizer, self.make_scheduler = optimizer, scheduler
        self.seed, self._batches_in_step = checks.whole("seed", seed), 0
        if not any(self._groups()):
            raise InputError("nothing to train: the model has no parameters and learn=[] is empty")
        link.check()

    def setup(self, stage: str) -> None:
        for parameter in self._held:
            parameter.requires_grad_(False)

    def teardown(self, stage: str) -> None:
        for parameter in self._held:
            parameter.requires_grad_(True)
        with torch.no_grad():
            self.link.calibrate()

    def train_dataloader(self) -> _Ticks:
        return _Ticks()

    def val_dataloader(self) -> list[int]:
        return [0]

    def configure_optimizers(self) -> Any:
        steps = self.trainer.max_steps
        if steps < 0:
            steps = self.trainer.estimated_stepping_batches  # type: ignore[assignment]
        if not 0 < steps < math.inf:
            raise InputError("fresh frames never run out, so give the Trainer max_steps")
        optimizer, scheduler = self.optimization(steps)
        if scheduler is None:
            return optimizer
        settings = {"scheduler": scheduler, "interval": "step"}
        if isinstance(scheduler, ReduceLROnPlateau):
            settings |= {"interval": "epoch", "monitor": "validation/loss", "strict": False}
        return {"optimizer": optimizer, "lr_scheduler": settings}

    def optimization(self, steps: int) -> tuple[Optimizer, Any]:
        """A new optimiser and its scheduler."""
        receiver, transmitter = self._groups()
        groups: list[dict] = [{"params": receiver}]
        if transmitter:
            # Decay would pull chirp rates and points towards 0.
            rate = self.recipe.transmitter_learning_rate
            groups.append({"params": transmitter, "lr": rate, "weight_decay": 0.0})
        optimizer = _make("optimizer", self.make_optimizer, groups, lr=self.recipe.learning_rate)
        if self.make_scheduler is None:
            return optimizer, None
        length = dict.fromkeys(("steps", "total_steps", "T_max"), steps)
        return optimizer, _make("scheduler", self.make_scheduler, optimizer, **length)

    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        if not isinstance(scheduler, ReduceLROnPlateau):  # which steps with each validation
            scheduler.step()

    def training_step(self, batch: object, index: int) -> Tensor:
        number = self.global_step * self.trainer.accumulate_grad_batches + self._batches_in_step
        self._batches_in_step += 1
        rng = batch_rng(self.seed, Split.TRAIN, number, self.global_rank)
        # For a model's own dropout. Seeding absent devices would take a millisecond.
        seed = (
            torch.default_generator.manual_seed if self.device.type == "cpu" else torch.manual_seed
        )
        seed(int(rng.integers(2**32)))
        for part in self._fixed:
            part.eval()  # or its running statistics would move
        if self._groups()[1]:
            # So that nothing is gained by merely driving an amplifier harder.
            self.link.calibrate(_CALIBRATION_SYMBOLS)
        recipe, count = self.recipe, self.recipe.batch_size * self.recipe.candidates
        lowest, highest = min(recipe.snr_db), max(recipe.snr_db)
        snr_db = torch.from_numpy(rng.uniform(lowest, highest, count)).float().to(self.device)
        link = self.link if self.links is None else self.links.draw(rng)
        frames = link.transmit(link.draw(count, rng, Split.TRAIN)).at(snr_db)
        loss = self.loss_on(frames, link, snr_db)
        self.log("train/loss", loss, prog_bar=True)
        self._last_loss = loss.detach()
        # Scaling by a non-finite loss carries the news to every rank's gradient.
        return loss * (1 + 0 * loss.detach())

    def loss_on(self, frames: Frames, link: Link, snr_db: Tensor) -> Tensor:
        recipe = self.recipe
        # Errors are rarer at high SNR, and would otherwise hardly steer the weights.
        weights = 10 ** (recipe.snr_weight * (snr_db - max(recipe.snr_db)) / 10)
        weights = weights / weights.mean()
        if recipe.candidates > 1:
            chosen, correction = self._favour_hard(frames, link, weights)
            frames, weights = frames[chosen], weights[chosen] * correction
        outputs, bits = self._outputs(frames, link)
        losses = [self._losses(own.llr, bits, weights).mean() for own in outputs]
        final, earlier = losses[-recipe.final_layers :], losses[: -recipe.final_layers]
        loss = torch.stack(final).mean() + recipe.earlier_layer_weight * sum(earlier)
        if recipe.estimate_weight:
            costs = [estimate_cost(own.taps, frames) for own in outputs]
            loss = loss + recipe.estimate_weight * torch.stack(costs).mean()
        return loss

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        self._batches_in_step = 0
        gradients = [p.grad for p in self.parameters() if p.grad is not None]
        # Half precision's scaler overflows on purpose, and then skips the step.
        # If no scale is small enough, it would skip every step without a word.
        scaler = getattr(self.trainer.precision_plugin, "scaler", None)
        scaled = scaler is not None and scaler.get_scale() > _LEAST_LOSS_SCALE
        if not (self._last_loss if scaled else torch.nn.utils.get_total_norm(gradients)).isfinite():
            raise Diverged(f"the loss or its gradient is not finite at step {self.global_step + 1}")
        link = self._groups()[1] if self.global_step == 0 else []
        if link and not any(p.grad is not None and p.grad.any() for p in link):
            warn(
                "no gradient reaches the parts in learn: a later stage, such as one that rounds, "
                "or the model blocks it"
            )

    def validation_step(self, batch: object, index: int) -> None:
        values = self.validate()
        for name, value in values.items():
            shown = name == "validation/ber"
            self.log(name, value, prog_bar=shown, batch_size=1, sync_dist=True, reduce_fx="max")
        for config in self.trainer.lr_scheduler_configs:
            if isinstance(config.scheduler, ReduceLROnPlateau):
                config.scheduler.step(values["validation/loss"])

    @torch.no_grad()
    def validate(self) -> dict[str, float]:
        """The logged values, on the same frames every time, at the middle of the SNR range.

        The ends of a range of links share the frames, and each also has a value of its own.
        """
        self.link.calibrate()
        ends = {} if self.links is None else self.links.ends()
        frames = math.ceil(self.recipe.validation_frames / max(1, len(ends)))
        with evaluating(self):
            of_ends = {label: self._counts_on(link, frames) for label, link in ends.items()}
            counts = sum(of_ends.values(), Counts()) if ends else self._counts_on(self.link, frames)
        values = {
            "validation/loss": counts.cross_entropy / counts.llrs,
            "validation/ber": counts.ber,
        }
        if self.link.code is not None:
            # The detector's own LLRs say little of how well they decode.
            values["validation/loss"] = values["validation/bler"] = counts.bler
        if counts.bit_errors:
            values["validation/log10 ber"] = math.log10(counts.ber)
        else:
            values["validation/no errors: ber upper bound"] = counts.ber_interval[1]
        for label, own in of_ends.items():
            rate, value = ("ber", own.ber) if self.link.code is None else ("bler", own.bler)
            values[f"validation by link/{rate} at {label}"] = value
        for name, parameter in self.link.waveform.named_parameters(recurse=False):
            if name in link_parts.RATES:
                values[f"transmitter/{name}"] = parameter.item()
        if isinstance(share := getattr(self.link.layout, "share", None), Tensor):
            values["transmitter/pilot_share"] = share.item()
        return values

    def validation_batches(self, link: Link, total: int) -> Iterator[Any]:
        snr_db = sum(self.recipe.snr_db) / len(self.recipe.snr_db)
        size = max(1, _VALIDATION_SYMBOLS_PER_BATCH // link.symbols_per_frame)
        for number, first in enumerate(range(0, total, size)):
            rng = batch_rng(self.seed, Split.VALIDATION, number)
            draw = link.draw(min(size, total - first), rng, Split.VALIDATION)
            yield link.transmit(draw).at(snr_db)

    def _counts_on(self, link: Link, total: int) -> Counts:
        counts = Counts()
        for frames in self.validation_batches(link, total):
            counts += measure(self.model, frames, link)
        if counts.ber > 0.4:
            warn_of_probabilities("the model", receive(self.model, frames, link).llr)
        return counts

    def _groups(self) -> tuple[list[nn.Parameter], list[nn.Parameter]]:
        """The trained parameters of the model and the loss, and those of the link."""
        held, of_link = set(map(id, self._held)), set(map(id, self.link.parameters()))
        trained = [p for p in self.parameters() if p.requires_grad and id(p) not in held]
        receiver = [p for p in trained if id(p) not in of_link]
        return receiver, [p for p in trained if id(p) in of_link]

    def _outputs(self, frames: Frames, link: Link) -> tuple[list[Reception], Tensor]:
        """Those of each layer, or with a code of each round's decoding, and their bits."""
        if hasattr(link.code, "decode_soft"):
            return decodings(self.model, frames, link), frames.message
        return list(map(Reception, layer_llrs(self.model, frames, link))), frames.bits

    def _losses(self, llr: Tensor, bits: Tensor, weights: Tensor) -> Tensor:
        """Each frame's weighted loss, or the one value that the loss gives for the batch."""
        losses = self.loss(llr, bits.to(llr.dtype))
        if not isinstance(losses, Tensor) or losses.shape[:1] not in ((), weights.shape):
            raise InputError("loss must return one value, or a tensor with the frames first")
        if losses.ndim == 0:
            if self.recipe.candidates > 1:
                raise InputError(
                    'training.candidates needs each frame\'s loss: use reduction="none"'
                )
            return losses
        return (losses.mean(tuple(range(1, losses.ndim))) if losses.ndim > 1 else losses) * weights

    @torch.no_grad()
    def _favour_hard(self, frames: Frames, link: Link, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Pick among M frames with chances p that follow their loss; `1/(M·p)` undoes the bias."""
        outputs, bits = self._outputs(frames, link)
        hardness = self._losses(outputs[-1].llr, bits, weights).nan_to_num(1, 1)
        chances = hardness + _EASY_FRAMES_FLOOR * hardness.mean() + 1e-30
        chances = chances / chances.sum()
        # Evenly spaced picks repeat a frame less often than independent ones.
        size = self.recipe.batch_size
        picks = (torch.arange(size, device=self.device) + torch.rand((), device=self.device)) / size
        chosen = torch.searchsorted(chances.cumsum(0), picks).clamp_max(len(chances) - 1)
        return chosen, 1 / (len(chances) * chances[chosen])


def _make(key: str, factory: Callable, first: object, **offered: object) -> Any:
    """Call a factory with those of `offered` that it names and has not bound."""
    bound = getattr(factory, "keywords", {})
    free = {name: value for name, value in offered.items() if name not in bound}
    try:
        return building.call(key, functools.partial(factory, first), {}, **free)
    except InputError:
        raise
    except (ValueError, TypeError) as error:
        raise InputError(f"{key}: {error}") from None
