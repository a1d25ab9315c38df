from gnn_lse.data.scenario_table import assign_parts as parts_of  # noqa: F401  # RENAMED
