function mpc = town
% A made-up 110 kV ring with a hydro plant, and two 20 kV substations.
mpc.version = '2';
mpc.baseMVA = 100;

%  bus type    Pd    Qd  Gs  Bs area Vm Va baseKV zone Vmax Vmin
mpc.bus = [
     1    3     0     0   0   0   1  1  0    110   1  1.08  0.95;  % grid connection
     2    1    22     7   0   0   1  1  0    110   1  1.08  0.95;
     3    1     0     0   0   0   1  1  0    110   1  1.08  0.95;
     4    2     5     1   0   0   1  1  0    110   1  1.08  0.95;  % hydro plant
     5    1    38    14   0   0   1  1  0    110   1  1.08  0.95;  % steel works
     6    1    17     5   0   0   1  1  0    110   1  1.08  0.95;
    31    1    41    12   0   6   1  1  0     20   1  1.06  0.95;  % town centre
    61    1     9     3   0   0   1  1  0     20   1  1.06  0.95;  % villages
];

%  bus   Pg  Qg  Qmax  Qmin    Vg  mBase status Pmax Pmin
mpc.gen = [
     1    0   0   120  -120  1.04    100      1  250    0;
     4   35   0    30   -15  1.02     60      1   55    0;
];

%  from  to       r      x      b  rateA rateB rateC ratio angle status angmin angmax
mpc.branch = [
     1    2  0.0180  0.060  0.006    110     0     0     0     0      1   -360    360;
     2    3  0.0150  0.050  0.005     85     0     0     0     0      1   -360    360;
     3    4  0.0270  0.090  0.009     85     0     0     0     0      1   -360    360;
     4    5  0.0210  0.070  0.007     85     0     0     0     0      1   -360    360;
     5    6  0.0240  0.080  0.008     85     0     0     0     0      1   -360    360;
     1    6  0.0200  0.066  0.007    110     0     0     0     0      1   -360    360;
     3   31  0.0090  0.300  0         40     0     0  0.98     0      1   -360    360;
     3   31  0.0090  0.300  0         40     0     0  0.98     0      1   -360    360;
     6   61  0.0300  0.620  0         16     0     0  0.99     0      1   -360    360;
];
