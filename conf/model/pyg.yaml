# @package _global_
model:
  name: pyg
  _target_: gnn_lse.models.pyg.PyGNetwork
  conv: GATv2Conv  # a layer of torch_geometric.nn
  layers: 4
  hidden: 32
  options: {}  # the layer's own arguments, as in +model.options.heads=2
  target_scaling: per_bus  # or pooled
