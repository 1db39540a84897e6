* Two inverters as an extractor writes them, in a bench: ngspice -b inverters.sp
.model nch nmos level=1 vto=0.45 kp=150u tox=3.5n
.model pch pmos level=1 vto=-0.45 kp=50u tox=3.5n
.subckt chain in out vdd vss
M0 w1.t0 w0.t0 vdd.t0 vdd.n0_3 pch w=2u l=0.13u
M1 w1.t1 w0.t1 vdd.t1 vdd.n0_3 pch w=2u l=0.13u
M2 w1.t2 w0.t2 vss.t2 vss.n0_3 nch w=1u l=0.13u
M3 w1.t3 w0.t3 vss.t3 vss.n0_3 nch w=1u l=0.13u
M4 w2.t4 w1.t4 vdd.t4 vdd.n1_3 pch w=2u l=0.13u
M5 w2.t5 w1.t5 vdd.t5 vdd.n1_3 pch w=2u l=0.13u
M6 w2.t6 w1.t6 vss.t6 vss.n1_3 nch w=1u l=0.13u
M7 w2.t7 w1.t7 vss.t7 vss.n1_3 nch w=1u l=0.13u
R0 in w0.n1 6.8218
C1 w0.n1 vss 7.6979e-17
R2 w0.n1 w0.n2 3.2458
C3 w0.n2 vss 5.1653e-17
R4 w0.n2 w0.n3 7.8796
C5 w0.n3 vss 1.4128e-16
R6 vdd.n0_0 vdd 0.33199
R7 vdd.n0_0 vdd.n0_1 0.061475
R8 vdd.n0_1 vdd.n0_2 0.052181
R9 vdd.n0_2 vdd.n0_3 0.071754
R10 w1.t0 w1.n0 15.79
R11 w0.t0 w0.n3 45.246
R12 vdd.t0 vdd.n0_0 16.289
R13 w1.t1 w1.n0 6.403
R14 w0.t1 w0.n3 110.67
R15 vdd.t1 vdd.n0_1 8.1079
R16 vss.n0_0 vss 0.40895
R17 vss.n0_0 vss.n0_1 0.052073
R18 vss.n0_1 vss.n0_2 0.039986
R19 vss.n0_2 vss.n0_3 0.046134
R20 w1.t2 w1.n0 6.3398
R21 w0.t2 w0.n3 56.185
R22 vss.t2 vss.n0_0 14.047
R23 w1.t3 w1.n0 13.766
R24 w0.t3 w0.n3 100.38
R25 vss.t3 vss.n0_1 10.604
R26 w1.n0 w1.n1 8.9833
C27 w1.n1 vss 1.4808e-16
R28 w1.n1 w1.n2 7.1133
C29 w1.n2 vss 1.1505e-16
C30 w1.n1 w0.n1 3.5653e-17
R31 w1.n2 w1.n3 5.3335
C32 w1.n3 vss 6.351e-17
C33 w1.n2 w0.n2 3.6645e-17
R34 vdd.n1_0 vdd.n0_3 0.30761
R35 vdd.n1_0 vdd.n1_1 0.040512
R36 vdd.n1_1 vdd.n1_2 0.049292
R37 vdd.n1_2 vdd.n1_3 0.069474
R38 w2.t4 w2.n0 17.209
R39 w1.t4 w1.n3 77.202
R40 vdd.t4 vdd.n1_0 12.858
R41 w2.t5 w2.n0 9.8624
R42 w1.t5 w1.n3 98.487
R43 vdd.t5 vdd.n1_1 10.055
R44 vss.n1_0 vss.n0_3 0.26749
R45 vss.n1_0 vss.n1_1 0.069514
R46 vss.n1_1 vss.n1_2 0.036358
R47 vss.n1_2 vss.n1_3 0.056159
R48 w2.t6 w2.n0 7.0082
R49 w1.t6 w1.n3 119.94
R50 vss.t6 vss.n1_0 15.445
R51 w2.t7 w2.n0 8.8724
R52 w1.t7 w1.n3 123.88
R53 vss.t7 vss.n1_1 6.7028
R54 w2.n0 w2.n1 5.0167
C55 w2.n1 vss 6.5028e-17
R56 w2.n1 w2.n2 5.702
C57 w2.n2 vss 1.2963e-16
R58 w2.n2 out 4.3839
C59 out vss 5.5202e-17
.ends
Vdd vdd 0 1.5
Vin in 0 pulse(0 1.5 100p 30p 30p 300p 1n)
X1 in out vdd 0 chain
Cload out 0 10f
.tran 10p 0.8n
.print tran v(in) v(out)
.end
