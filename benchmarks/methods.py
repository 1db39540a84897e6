"""The methods against each other on ibmpg2, and the tuned path against the reference on ibmpg2t."""

from statistics import median

import ekmor_gpu as ek
from benchmarks.common import ibm_grid, judge, show_machine, timed


def main() -> None:
    show_machine()
    system, runs = ibm_grid("ibmpg2"), {"mm": [], "eks": [], "aeks": []}
    for _ in range(9):
        for method, times in runs.items():
            times.append(ek.reduce(system, method, order_per_port=4, backend="cpu").report.times)
    for phase in ("total", "expand"):
        mm, eks, aeks = (median(each[phase] for each in times) for times in runs.values())
        print(f"ibmpg2, {phase}: MM {mm:.2f} s, EKS {eks:.2f} s, AEKS {aeks:.2f} s")
        judge("  AEKS over EKS", aeks / eks, at_most=0.7)
        judge("  EKS over MM", eks / mm, at_most=1)
    system = ibm_grid("ibmpg2t")
    fast, slow = (
        timed(lambda name=name: ek.reduce(system, order_per_port=4, backend=name), repeats)[0]
        for name, repeats in (("cpu", 3), ("scipy", 1))
    )
    judge(f"ibmpg2t, EKS: scipy ({slow:.1f} s) over cpu ({fast:.1f} s)", slow / fast, at_least=10)


if __name__ == "__main__":
    main()
