"""A pickle names the module in which each of its classes then was."""

import sys
import types

from polyax._stages.soap.bases import Stack
from polyax._state import format4, format6

_EARLIER_HOMES: dict[type, list[str]] = {
    format4.TruncatedStepState: ["_stages.bound", "_formats"],
    format4.MomentumState: ["_stages.averaging", "_formats"],
    format4.SoapState: ["_stages.soap", "_formats"],
    format4.Record: ["_stages.regret", "_auto.regret", "_formats"],
    format4.ProgressStepState: ["_stages.progress", "_auto.progress", "_formats"],
    format6.OutlierState: ["_stages.outliers", "_auto.outliers"],
    format6.History: ["_auto.history"],
    format6.Bearings: ["_auto.measurements"],
    format6.Units: ["_auto.units"],
    format6.ProgressStepState: ["_auto.stage"],
    Stack: ["_stages.soap", "_stages.stacks"],
}


def answer_to_earlier_names() -> None:
    """A module that is gone gets a stand-in. Those that remain have been imported by now."""
    for stored_class, homes in _EARLIER_HOMES.items():
        for name in (f"polyax.{home}" for home in homes):
            module = sys.modules.setdefault(name, types.ModuleType(name))
            setattr(module, stored_class.__name__, stored_class)
