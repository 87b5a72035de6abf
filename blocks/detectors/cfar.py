from scattermap.blocks import Block, InputError, Profile, Settings, SparsityMap, param
from scattermap.blocks.dsp.paper.cfar import two_stage_cfar


class Cfar(Block):
    """Marks the cells that stand out both from the other taps and from the other angles.

    The thresholds are the paper's, which assume one burst. On noise averaged over several bursts they are
    far stricter than `false_alarm`, and that is what holds back the pilots' cross-correlation.
    """

    inputs = {"profile": Profile}
    outputs = {"map": SparsityMap}
    stateless = True

    class Params(Settings):
        false_alarm: float = param(1e-3, "Design false-alarm rate of each stage", gt=0, lt=1)
        guard_deg: float = param(4.0, "Width of the guard window around a cell", unit="deg", ge=0, le=180)

    params: Params

    def check(self) -> None:
        if not self.system.aperture.is_line:
            raise InputError(
                f"the paper's CFAR needs a uniform line, and the array is {self.system.aperture}; "
                "use the block tracker"
            )

    def process(self, frame: Profile) -> SparsityMap:
        guard = round(self.params.guard_deg / 2 / self.system.angle_step_deg)
        return SparsityMap.of(frame, two_stage_cfar(frame.power, self.params.false_alarm, guard))
