"""The model classes, and the functions that build them from a formula."""

from ivsmooth.models.iv_model import IVModel
from ivsmooth.models.restoring import restore
from ivsmooth.models.selection_model import SelectionModel
from ivsmooth.models.sur_model import SURModel
from ivsmooth.models.switching_model import SwitchingModel

iv = IVModel.from_formula
sur = SURModel.from_formula
selection = SelectionModel.from_formula
switching = SwitchingModel.from_formula

__all__ = [
    "IVModel",
    "SURModel",
    "SelectionModel",
    "SwitchingModel",
    "iv",
    "restore",
    "selection",
    "sur",
    "switching",
]
