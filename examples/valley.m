function mpc = valley
% A made-up 110 kV valley: a town in area 1, and a solar farm beyond a weak line in area 2.
mpc.version = '2';
mpc.baseMVA = 100;

%  bus type    Pd    Qd  Gs  Bs area Vm Va baseKV zone Vmax Vmin
mpc.bus = [
     1    3     0     0   0   0   1  1  0    110   1  1.06  0.94;
     2    1    60    18   0   0   1  1  0    110   1  1.06  0.94;
     3    2    45    14   0   0   1  1  0    110   1  1.06  0.94;
     4    1    25     8   0   0   1  1  0    110   1  1.06  0.94;
     5    2    12     4   0   0   2  1  0    110   1  1.06  0.94;
     6    1    18     5   0   0   2  1  0    110   1  1.06  0.94;
     7    1     0     0   0   0   2  1  0    110   1  1.06  0.94;
];
mpc.bus_name = {'Station'; 'Town'; 'Works'; 'Bridge'; 'Dam'; 'Village'; 'Fields'};

% The solar farm is off here. A pmax profile puts it into service.
%  bus   Pg  Qg  Qmax  Qmin    Vg  mBase status Pmax Pmin
mpc.gen = [
     1  110   0    90   -50  1.04    100      1  130   20;
     3   20   0    45   -20  1.02    100      1   70    0;
     5   30   0    25   -20  1.03    100      1   35    0;
     7    0   0     0     0  1.00    100      0  120    0;
];
mpc.gen_name = {'Gas'; 'Peaker'; 'Hydro'; 'Solar'};

% Cost per hour: c2 P^2 + c1 P + c0.
%  model start stop  n    c2  c1  c0
mpc.gencost = [
       2     0    0  3  0.06  45   0;
       2     0    0  3  0.20  90   0;
       2     0    0  3  0.10  15   0;
       2     0    0  3     0   0   0;
];

%  from  to      r      x      b  rateA rateB rateC ratio angle status angmin angmax
mpc.branch = [
     1    2  0.012  0.045  0.005    120     0     0     0     0      1   -360    360;
     1    3  0.018  0.065  0.007    120     0     0     0     0      1   -360    360;
     2    3  0.015  0.055  0.006     80     0     0     0     0      1   -360    360;
     2    4  0.018  0.060  0.006     80     0     0     0     0      1   -360    360;
     3    5  0.050  0.170  0.015     45     0     0     0     0      1   -360    360;
     4    6  0.030  0.100  0.010     40     0     0     0     0      1   -360    360;
     5    6  0.020  0.070  0.007     70     0     0     0     0      1   -360    360;
     6    7  0.008  0.030  0.003    130     0     0     0     0      1   -360    360;
];
