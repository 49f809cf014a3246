"""What a second thread gains: whole calls of `solve` on ridge logistic regression, in turns.

The generated matrices are 10⁶ × 10⁶, with ten entries a row, and `tol` is 1e-3.
"""

import time

import numpy as np

import polyax
from benchmarks import data, report
from benchmarks.solvers import race


def main() -> None:
    parser = data.parser(__doc__)
    parser.add_argument("--turns", type=int, default=2)
    arguments = parser.parse_args()
    courses = {
        "even columns": lambda: race.Course(*data.power_law(10**6, 10, even=True), l2=1e-7),
        "power-law columns": lambda: race.Course(*data.power_law(10**6, 10), l2=1e-7),
        "news20": lambda: race.Course(*data.unit_rows("news20", arguments.data_dir), l2=1e-6),
    }
    rows = []
    for name, make in courses.items():
        course = make()
        row = [name]
        for methods in (["ss_acc_svrg", "as_acc_svrg"], ["auto", "auto"]):
            times = np.zeros((arguments.turns, 2))
            for turn, threads in np.ndindex(times.shape):
                began = time.perf_counter()
                polyax.solve(course.problem(), methods[threads], tol=1e-3, threads=1 + threads)
                times[turn, threads] = time.perf_counter() - began
            one, two = times.min(axis=0)
            row.append(f"{one:.2f} / {two:.2f} = {one / two:.2f}")
        rows.append(row)
    print(report.machine())
    print(report.table(["seconds, one thread / two", "lock-free steps", '"auto"'], rows))


if __name__ == "__main__":
    main()
