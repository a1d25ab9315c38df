defaults:
  - all
  - _self_

methods: [lse]
