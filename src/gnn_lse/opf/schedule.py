from gnn_lse.opf.record import DispatchRecord as Dispatched  # noqa  # RENAMED
