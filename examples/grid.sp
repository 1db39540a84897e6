* A small power grid: a 1 V package feeds nine tiles of mesh, and three blocks draw pulsed currents.
.param rmesh=0.4 cnode=2p
.subckt cell c e s
Re c e {rmesh}
Rs c s {rmesh}
C1 c 0 {cnode}
.ends
* Four by four cells. The pins are the tile's corner, and the corners of its eastern and southern neighbours.
.subckt tile n00 east south
X00 n00 n10 n01 cell
X10 n10 n20 n11 cell
X20 n20 n30 n21 cell
X30 n30 east n31 cell
X01 n01 n11 n02 cell
X11 n11 n21 n12 cell
X21 n21 n31 n22 cell
X31 n31 east n32 cell
X02 n02 n12 n03 cell
X12 n12 n22 n13 cell
X22 n22 n32 n23 cell
X32 n32 east n33 cell
X03 n03 n13 south cell
X13 n13 n23 south cell
X23 n23 n33 south cell
X33 n33 east south cell
.ends

Xt00 t00 t10 t01 tile
Xt10 t10 t20 cpu tile
Xt20 t20 t30 t21 tile
Xt01 t01 cpu t02 tile
Xt11 cpu t21 t12 tile
Xt21 t21 gpu t22 tile
Xt02 t02 t12 t03 tile
Xt12 t12 t22 t13 tile
Xt22 t22 t32 io tile

Vdd supply 0 1
Lpkg1 supply bump1 120p
Rpkg1 bump1 t00 30m
Lpkg2 supply bump2 150p
Rpkg2 bump2 t22 30m
Cdecap t02 esr 400p
Resr esr 0 0.2

Icpu cpu 0 pulse(10m 120m 0.2n 0.1n 0.1n 0.3n 2n)
Igpu gpu 0 pulse(5m 60m 0.6n 0.2n 0.2n 0.5n 3n)
Iio io 0 sin(10m 10m 800meg)

.ac dec 20 1meg 100g
.tran 10p 6n
.print tran v(cpu) v(gpu) v(io)
.end
