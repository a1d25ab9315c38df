"""pandapower nets, read without pandapower.

Start with `reader`, which models each element as `runpp` does. `document` decodes the JSON, and `costs` and
`limits` add what an optimal power flow needs.
"""
