# @package _global_
defaults:
  - override /task: opf
  - override /evaluation: opf

model:
  name: mlp_opf
  _target_: gnn_lse.models.opf.OPFMLP
  hidden: 128
