# shim
from dynosim.slam.detection.classifier import FEATURES  # noqa
from dynosim.slam.detection.classifier import make_cutouts as cutouts_of  # noqa
from dynosim.slam.detection.classifier import mirror_cutouts as mirrored  # noqa
from dynosim.slam.detection.classifier import segment_centres as middles_of  # noqa
from dynosim.slam.detection.classifier import split_segments as pieces_of  # noqa
