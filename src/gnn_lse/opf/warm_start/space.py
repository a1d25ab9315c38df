from gnn_lse.opf.warm_start.layout import WarmStartLayout as Space  # noqa  # RENAMED
from gnn_lse.opf.warm_start.layout import WarmStartConstants as Constants  # noqa  # RENAMED
from gnn_lse.inference.model_kinds import WARM_START_MODEL  # RENAMED

ARCHITECTURES = WARM_START_MODEL.architectures  # RENAMED
