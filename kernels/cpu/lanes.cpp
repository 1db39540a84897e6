// Compiled once an instruction set. It includes no standard templates, since the linker could
// pick a copy with instructions that the processor lacks.
#include "lane_band.h"
#include "lane_basis.h"
#include "lane_joint.h"
#include "lane_sweeps.h"
#include "lane_update.h"

namespace ekmor {

#define QUOTE(name) #name
#define TEXT(name) QUOTE(name)
extern const LaneKernels EKMOR_ISA = {
    TEXT(EKMOR_ISA),
    solve_real, solve<Complex>,
    subtract<Stripe>, subtract<Complex>,
    divide_real, divide_complex,
    multiply_any, orthonormalize_any, project_any, cross, combine,
    chase_bulge, reflect, rotate,
};

}  // namespace ekmor
