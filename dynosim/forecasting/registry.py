"""Priors by name."""

from pathlib import Path

from dynosim.core.errors import InputError
from dynosim.core.plugins import create, load_class
from dynosim.forecasting.base import Prior, PriorContext

DEFAULT_PRIOR = "gat-fm"
WEIGHTS = Path(__file__).parent / "weights"
PRIORS = {
    "none": "dynosim.forecasting.base:NoMotionModel",
    "cvm": "dynosim.forecasting.base:ConstantVelocity",
}
_SHIPPED = {"mlp": "mlp", "gat": "gat", "gat-mc": "gat", "gat-fm": "gat-fm"}  # prior name: file in `WEIGHTS`
PRIOR_NAMES = (*PRIORS, *_SHIPPED)


def is_model_path(name: str) -> bool:
    return name.lower().endswith(".onnx") or (":" not in name and ("." in name or "/" in name))


def model_path(name: str) -> Path:
    """The file of a shipped prior, or else `name` itself."""
    if name in _SHIPPED:
        return WEIGHTS / f"{_SHIPPED[name]}.onnx"
    if not is_model_path(name):
        raise InputError(f"'{name}' is not a trained prior; name a .onnx file, or one of {', '.join(_SHIPPED)}")
    return Path(name)


def make_prior(name: str, context: PriorContext) -> Prior:
    """From a built-in name, the path of a trained model, or `module:Class`."""
    if name not in _SHIPPED and not is_model_path(name):
        kind = load_class(name, kind="prior", built_in=PRIORS | _SHIPPED, base=Prior)
        return create(kind, context, context.custom, "priors")
    from dynosim.forecasting import learned  # here, so that other priors do not load onnxruntime
    from dynosim.forecasting.model_file import load_model

    model = load_model(model_path(name))
    if model.card.kind == "gat-fm":
        return learned.FlowMatchingPrior(context, model)
    if name == "gat-mc" or (name not in _SHIPPED and model.card.kind == "gat" and context.settings.monte_carlo):
        return learned.MonteCarloPrior(context, model)
    return learned.LearnedPrior(context, model)
