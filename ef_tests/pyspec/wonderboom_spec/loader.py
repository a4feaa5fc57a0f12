"""Runs the documents on top of the published Fulu specification."""

import sys
from functools import cache
from importlib.util import find_spec
from itertools import count
from pathlib import Path
from types import CodeType, ModuleType, SimpleNamespace
from typing import Any, TypeAlias

from wonderboom_spec import documents, speedups

# The specification and its containers exist only at run time, so mypy cannot see into them.
Spec: TypeAlias = Any
Ssz: TypeAlias = Any
State: TypeAlias = Any

_module_numbers = count()
speedups.patch_libraries()
speedups.patch_signatures()


@cache
def _fulu_code(preset: str) -> CodeType:
    module = find_spec(f"eth_consensus_specs.fulu.{preset}")
    assert module is not None and module.origin is not None
    return compile(Path(module.origin).read_text(), module.origin, "exec")


@cache
def _document_code(name: str) -> CodeType:
    return compile(documents.python_blocks(name), documents.document_path(name), "exec")


def _fresh_fulu(preset: str) -> Spec:
    """A copy of the module, with globals of its own."""
    module = ModuleType(f"{__package__}.copy_{next(_module_numbers)}")
    sys.modules[module.__name__] = module  # `dataclass` looks a class's module up here
    exec(_fulu_code(preset), vars(module))
    speedups.patch_fulu(module, preset)
    return module


@cache
def load_spec(preset: str, **overrides: int | str) -> Spec:
    """The specification for `preset`. `config_changes` holds the overrides that change it."""
    if not __debug__:
        raise RuntimeError("the specification's rules are assertions: run Python without -O")
    fulu = _fresh_fulu(preset)
    spec = _fresh_fulu(preset)
    names = spec.__dict__
    # Both forks must use the same classes for the containers that they share.
    names.update({name: value for name, value in vars(fulu).items() if isinstance(value, type)})
    spec.fulu = fulu
    exec(documents.IMPORTS, names)

    config = fulu.config._asdict()
    for name in (*documents.NAMES, *documents.FEATURES):
        for key, expression in documents.config_defaults(name, preset).items():
            config[key] = eval(expression, names)
        if switch := documents.FEATURES.get(name):
            if not overrides.get(switch, config[switch]):
                continue
            spec.base = SimpleNamespace(**names)
        exec(documents.constants(name), names)
        exec(_document_code(name), names)

    spec.config_changes = {key: value for key, value in overrides.items() if value != config[key]}
    config.update({key: type(config[key])(value) for key, value in overrides.items()})
    spec.config = fulu.config = SimpleNamespace(**config)
    return spec
