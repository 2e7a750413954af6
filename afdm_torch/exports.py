"""The names that `afdm_torch` offers."""

from afdm_torch import channels, hardware, interference, receivers, sensing
from afdm_torch.channels.ltv import AWGN, LTVChannel
from afdm_torch.channels.paths import Paths
from afdm_torch.channels.taps import Taps
from afdm_torch.constellations.constellation import Constellation
from afdm_torch.link import Link
from afdm_torch.modem.modem import Modem
from afdm_torch.operators.dense import DenseChannel
from afdm_torch.operators.effective import EffectiveChannel
from afdm_torch.receivers.contract import PilotReceiver, Reception
from afdm_torch.receivers.detectors.blind import BlindGECDetector
from afdm_torch.receivers.detectors.ep import EPDetector
from afdm_torch.receivers.detectors.hardware import (
    BussgangDetector,
    CancellationDetector,
    GECDetector,
)
from afdm_torch.receivers.detectors.mfb import MatchedFilterBound
from afdm_torch.receivers.detectors.ml import MLDetector
from afdm_torch.receivers.detectors.mmse import MMSEDetector
from afdm_torch.receivers.detectors.mp import MPDetector
from afdm_torch.receivers.detectors.mrc_dfe import MRCDFEDetector
from afdm_torch.receivers.detectors.sphere import SphereDetector
from afdm_torch.receivers.detectors.suppression import SuppressionDetector
from afdm_torch.receivers.detectors.textbook import TextbookEP, TextbookVAMP
from afdm_torch.receivers.detectors.vamp import VAMPDetector
from afdm_torch.receivers.detectors.zf import ZFDetector
from afdm_torch.receivers.estimators.bem import BEMEstimator
from afdm_torch.receivers.estimators.joint_lmmse import JointLMMSEEstimator
from afdm_torch.receivers.estimators.joint_sbl import JointSBLEstimator
from afdm_torch.receivers.estimators.lmmse import LMMSEEstimator
from afdm_torch.receivers.estimators.noisy import NoisyEstimator
from afdm_torch.receivers.estimators.paths import PathEstimator
from afdm_torch.receivers.estimators.then_detect import EstimateThenDetect
from afdm_torch.receivers.exporting import export_detector
from afdm_torch.receivers.feed import decode_frames
from afdm_torch.receivers.neural.cnn import CNNDetector
from afdm_torch.receivers.neural.gnn import GNNDetector
from afdm_torch.receivers.neural.oampnet import OAMPNet
from afdm_torch.receivers.neural.transformer import TransformerDetector
from afdm_torch.receivers.neural.unfolded_blind import UnfoldedBlindGEC
from afdm_torch.receivers.neural.unfolded_ep import UnfoldedEP
from afdm_torch.receivers.neural.unfolded_gec import UnfoldedGEC
from afdm_torch.receivers.neural.unfolded_interference import UnfoldedInterference
from afdm_torch.receivers.neural.unfolded_joint import UnfoldedJoint
from afdm_torch.receivers.neural.unfolded_receiver import UnfoldedReceiver
from afdm_torch.scenario import Scenario, load_scenario
from afdm_torch.sensing.estimator import TargetEstimator
from afdm_torch.support.checks import InputError
from afdm_torch.waveforms.daft import AFDM, DAFTOFDM, OCDM, OFDM
from afdm_torch.waveforms.otfs import OTFS
from afdm_torch.waveforms.pilots import PilotLayout
from afdm_torch.weights.loading import load_detector, load_link_weights
from afdm_torch.weights.saving import save_detector

__all__ = [
    "AFDM",
    "AWGN",
    "BEMEstimator",
    "BlindGECDetector",
    "SuppressionDetector",
    "BussgangDetector",
    "CNNDetector",
    "CancellationDetector",
    "Constellation",
    "DAFTOFDM",
    "DenseChannel",
    "EPDetector",
    "EffectiveChannel",
    "EstimateThenDetect",
    "GECDetector",
    "GNNDetector",
    "InputError",
    "JointLMMSEEstimator",
    "JointSBLEstimator",
    "LMMSEEstimator",
    "LTVChannel",
    "Link",
    "MLDetector",
    "MMSEDetector",
    "MPDetector",
    "MRCDFEDetector",
    "MatchedFilterBound",
    "Modem",
    "NoisyEstimator",
    "OAMPNet",
    "OCDM",
    "OFDM",
    "OTFS",
    "PathEstimator",
    "Paths",
    "PilotLayout",
    "PilotReceiver",
    "Reception",
    "Scenario",
    "SphereDetector",
    "Taps",
    "TargetEstimator",
    "TextbookEP",
    "TextbookVAMP",
    "TransformerDetector",
    "UnfoldedBlindGEC",
    "UnfoldedEP",
    "UnfoldedGEC",
    "UnfoldedInterference",
    "UnfoldedJoint",
    "UnfoldedReceiver",
    "VAMPDetector",
    "ZFDetector",
    "decode_frames",
    "export_detector",
    "load_detector",
    "load_link_weights",
    "load_scenario",
    "save_detector",
    "channels",
    "hardware",
    "interference",
    "receivers",
    "sensing",
]
