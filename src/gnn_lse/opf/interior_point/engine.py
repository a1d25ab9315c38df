from gnn_lse.opf.interior_point.optimiser import Optimiser as Optimiser  # RENAMED
