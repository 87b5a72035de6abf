from scattermap.blocks import Block, Covariances, Statistics


class TrueCcm(Block):
    """Informed: passes on the emulator's true covariances and noise power. This is the paper's benchmark."""

    inputs = {"statistics": Statistics}
    outputs = {"covariances": Covariances}
    informed = True
    stateless = True

    def process(self, frame: Statistics) -> Covariances:
        return frame.covariances
