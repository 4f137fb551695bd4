"""The program that black_box.py runs: the temperature along a cooling fin, as a VTU file.

Usage: python black_box_solver.py H K FILE, with the coefficient of heat transfer in W/(m² K) and
the conductivity in W/(m K).
"""

import math
import sys

h, k, file = float(sys.argv[1]), float(sys.argv[2]), sys.argv[3]
length, thickness, cells = 0.1, 0.002, 50
decay = math.sqrt(2 * h / (k * thickness))
x = [length * i / cells for i in range(cells + 1)]
kelvin = [293 + 60 * math.cosh(decay * (length - s)) / math.cosh(decay * length) for s in x]


def array(name, kind, values, components=1):
    head = f'Name="{name}" type="{kind}" NumberOfComponents="{components}" format="ascii"'
    return f"<DataArray {head}>{' '.join(map(str, values))}</DataArray>"


with open(file, "w") as vtu:
    vtu.write(f"""<VTKFile type="UnstructuredGrid" version="0.1"><UnstructuredGrid>
<Piece NumberOfPoints="{cells + 1}" NumberOfCells="{cells}">
<Points>{array("points", "Float64", (f"{s} 0 0" for s in x), 3)}</Points>
<Cells>{array("connectivity", "Int64", (f"{i} {i + 1}" for i in range(cells)))}
{array("offsets", "Int64", range(2, 2 * cells + 1, 2))}
{array("types", "UInt8", [3] * cells)}</Cells>
<PointData>{array("temperature", "Float64", kelvin)}</PointData>
</Piece></UnstructuredGrid></VTKFile>
""")
