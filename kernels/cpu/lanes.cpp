// Compiled once an instruction set. It includes no standard templates, since the linker could
// pick a copy with instructions that the processor lacks.
#include "lane_basis.h"
#include "lane_sweeps.h"

namespace ekmor {

#define QUOTE(name) #name
#define TEXT(name) QUOTE(name)
extern const LaneKernels EKMOR_ISA = {
    TEXT(EKMOR_ISA),   solve_real,   solve<Complex>,     subtract<Real<8 / kLanes>>,
    subtract<Complex>, multiply_any, orthonormalize_any, project_any,
};

}  // namespace ekmor
