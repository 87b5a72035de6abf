"""The module paths of release 0.1 that stored flowgraphs and users' programs may name."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

_BLOCKS = "scattermap.blocks"
# The modules that stood directly in scattermap.blocks, by the folder that holds them now.
_FOLDERS = {
    "core": "block errors join settings system wire",
    "core.frames": "symbols truth",
    "sources": "emulator gnuradio_source recording soapy stream_emulator",
    "frontend": "calibrator combiner framer hardware_combiner",
    "scanners": "ray_scanner scanner",
    "detectors": "cfar tracker",
    "covariances": "ccm ray_ccm true_ccm",
    "beams": "dft_beams digital_beams eigenbeams principal_beams rate_beams",
    "estimators": "equalizer estimator informed_equalizer joint_estimator",
    "sinks": "closed_form external gnuradio_sink recorder scorer",
}
MOVED = {
    **{
        f"{_BLOCKS}.{name}": f"{_BLOCKS}.{folder}.{name}"
        for folder, names in _FOLDERS.items()
        for name in names.split()
    },
    f"{_BLOCKS}.frame": f"{_BLOCKS}.core.frames.base",
    f"{_BLOCKS}.frames": f"{_BLOCKS}.core.frames",
    f"{_BLOCKS}.dsp.rate": f"{_BLOCKS}.dsp.link.rate",
    f"{_BLOCKS}.io.atomic": f"{_BLOCKS}.core.files.atomic",
    f"{_BLOCKS}.io.text": f"{_BLOCKS}.core.files.text",
}


class _Importer:
    """Gives the very module of the new path, so that a class is the same under both."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])


def install() -> None:
    sys.meta_path.append(_Importer())
