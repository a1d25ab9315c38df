name: mean_field
_target_: my_network.MeanField
width: 64
