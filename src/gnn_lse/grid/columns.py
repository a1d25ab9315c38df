"""Zero-based columns of MATPOWER's case format, version 2."""

from enum import IntEnum


class BusType(IntEnum):
    PQ = 1
    PV = 2
    SLACK = 3
    ISOLATED = 4


Bus = IntEnum("Bus", "ID TYPE PD QD GS BS AREA VM VA BASE_KV ZONE VMAX VMIN", start=0)
Gen = IntEnum("Gen", "BUS PG QG QMAX QMIN VG MBASE STATUS PMAX PMIN", start=0)
Branch = IntEnum("Branch", "FROM TO R X B RATE_A RATE_B RATE_C TAP SHIFT STATUS ANGMIN ANGMAX", start=0)
NO_ANGLE_LIMITS = (-360, 360)  # format version 1 lacks these two branch columns
