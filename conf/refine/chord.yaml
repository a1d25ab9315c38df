defaults:
  - all
  - _self_

methods: [chord]
