"""The zero-based columns of MATPOWER's case format, version 2."""

from enum import IntEnum


class BusType(IntEnum):
    """The values of the column `Bus.TYPE`. Code relies on their order."""

    PQ = 1  # P and Q are given
    PV = 2  # P and the voltage magnitude are given
    SLACK = 3  # the voltage magnitude and angle are given
    ISOLATED = 4  # out of service


class Bus(IntEnum):
    """The columns of the bus table."""

    ID = 0  # the bus number
    TYPE = 1  # a `BusType`
    PD = 2  # load, MW
    QD = 3  # load, MVAr
    GS = 4  # shunt conductance, MW drawn at 1 p.u.
    BS = 5  # shunt susceptance, MVAr injected at 1 p.u.
    AREA = 6
    VM = 7  # voltage magnitude, p.u.
    VA = 8  # voltage angle, degrees
    BASE_KV = 9
    ZONE = 10
    VMAX = 11  # p.u.
    VMIN = 12  # p.u.


class Gen(IntEnum):
    """The first ten columns of the generator table."""

    BUS = 0  # a bus number
    PG = 1  # MW
    QG = 2  # MVAr
    QMAX = 3  # MVAr
    QMIN = 4  # MVAr
    VG = 5  # voltage set-point, p.u.
    MBASE = 6  # the machine's own base, MVA
    STATUS = 7  # in service if positive
    PMAX = 8  # MW
    PMIN = 9  # MW


class Branch(IntEnum):
    """The columns of the branch table."""

    FROM = 0  # a bus number
    TO = 1  # a bus number
    R = 2  # series resistance, p.u.
    X = 3  # series reactance, p.u.
    B = 4  # total charging susceptance, p.u.
    RATE_A = 5  # normal rating, MVA; 0 means unrated
    RATE_B = 6  # short-term rating, MVA
    RATE_C = 7  # emergency rating, MVA
    TAP = 8  # off-nominal turns ratio at the from end; 0 means 1
    SHIFT = 9  # phase shift, degrees
    STATUS = 10  # in service unless 0
    ANGMIN = 11  # least angle difference, degrees
    ANGMAX = 12  # greatest angle difference, degrees


NO_ANGLE_LIMITS = (-360, 360)  # ANGMIN and ANGMAX where a case has none, as in format version 1
