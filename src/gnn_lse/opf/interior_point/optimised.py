from gnn_lse.opf.interior_point.result import OPFRecord as Optimised  # noqa  # RENAMED
