defaults:
  - all
  - _self_

methods: [nr]
