"""Files as other programs write them, made without lsmor."""

import itertools

import h5py
import numpy as np
import scipy.sparse as sp

K = np.array([[4.0e3, -1.5e3, 0, -250], [-1.5e3, 5e3, -2e3, 0], [0, -2e3, 6e3, -125], [-250, 0, -125, 7e3]])
M = np.array([[2.0, 0.5, 0, 0], [0.5, 3, 0, 0], [0, 0, 4, 0.25], [0, 0, 0.25, 5]])
PLACES = [(-1, 1), (7, 1), (7, 3), (12, 6)]

NETLIST = """A ladder with a transformer
.subckt line IN out
R1 in a 4.7k
C1 a 0 10pF ; a remark
L1 a out 2.5u
R2 out 0
+ 1meg
C2 out GND 0.003n
L2 b 0 1m
R3 b 0 50
K1 L1 L2 0.3
.ends
.end
"""


def petsc(*objects, integer=">i4", scalar=">f8"):
    parts = []
    for item in objects:
        if item.ndim == 1:
            header, values = [1211214, len(item)], item
        else:
            rows = sp.csr_array(item)
            header, values = [1211216, *rows.shape, rows.nnz, *np.diff(rows.indptr), *rows.indices], rows.data
        parts += [np.array(header, integer).tobytes(), values.astype(scalar).tobytes()]
    return b"".join(parts)


def layout(matrix, kind):
    stored = sp.coo_array(matrix).asformat(kind)
    names = ("row", "col") if kind == "coo" else ("indices", "indptr")
    return {name: getattr(stored, name) for name in ("data", "shape", *names)} | {"format": kind}


def write_hdf5(path, variables, kind="csr", **options):
    with h5py.File(path, "w") as file:
        for name, value in variables.items():
            for field, part in layout(value, kind).items() if sp.issparse(value) else [("", value)]:
                file.create_dataset(
                    f"{name}/{field}".rstrip("/"), data=part, **options if np.ndim(part) else {}
                )


def write_matlab_73(path, variables):
    def put(group, name, value):
        if isinstance(value, dict):
            item, kind = group.create_group(name), "struct"
            for field, part in value.items():
                put(item, field, part)
        elif sp.issparse(value):
            item, kind, columns = group.create_group(name), "double", sp.csc_array(value)
            item.attrs["MATLAB_sparse"], item["jc"] = np.uint64(value.shape[0]), columns.indptr.astype("u8")
            if columns.nnz:
                item["ir"], item["data"] = columns.indices.astype("u8"), columns.data
        elif isinstance(value, str):
            item, kind = group.create_dataset(name, data=np.array([[ord(c)] for c in value], "u2")), "char"
        elif isinstance(value, tuple):
            cells = [[put(file.require_group("#refs#"), text, text).ref for text in value]]
            item, kind = group.create_dataset(name, data=np.array(cells, h5py.ref_dtype)), "cell"
        else:
            item, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with open(path, "r+b") as raw:
        raw.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def harwell_boeing(matrix, kind="RSA", title="Matrix from ANSYS", load=None, per_line=1, widths=(14, 25)):
    stored = sp.csc_array(np.tril(matrix) if kind == "RSA" else matrix)

    def lines(words):
        return ["".join(words[at : at + per_line]) for at in range(0, len(words), per_line)]

    whole, real = widths
    sections = [lines([f"{n + 1:{whole}d}" for n in part]) for part in (stored.indptr, stored.indices)]
    for part in (stored.data, [] if load is None else load):
        sections.append(lines([f"{value:{real}.{min(real - 7, 15)}E}".replace("E", "D") for value in part]))
    counts = [len(section) for section in sections]
    head = [
        title,
        "".join(f"{n:14d}" for n in (sum(counts), *counts)),
        f"{kind:14}" + "".join(f"{n:14d}" for n in (*stored.shape, stored.nnz, 0)),
        f"({per_line}I{whole})".ljust(16) * 2 + f"({per_line}D{real}.15)".ljust(20) * 2,
        *([] if load is None else [f"{'F':14}{1:14d}{len(load):14d}"]),
    ]
    return "\n".join([*head, *(line for section in sections for line in section), ""])


def mapping():
    rows = (
        f"{at:14d}{abs(node):14d}    {['', 'UX', 'UY', 'UZ', '', '', 'ROTZ'][way]}\n"
        for at, (node, way) in enumerate(PLACES, 1)
    )
    return "    Matrix Eqn          Node    DOF\n" + "".join(rows)


def abaqus(matrix, lower=True):
    entries = zip(*sp.find(np.tril(matrix) if lower else matrix), strict=True)
    return "".join(
        "{},{}, {},{}, {:22.15e}\n".format(*PLACES[i], *PLACES[j], value) for i, j, value in entries
    )


def triples(matrix):
    return "".join(f"{i + 1} {j + 1} {value:20.13e}\n" for i, j, value in zip(*sp.find(matrix), strict=True))


def write_files(folder, files):
    for name, content in files.items():
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())


SETS = {
    "abaqus": {"job_STIF2.mtx": abaqus(K), "job_MASS2.mtx": abaqus(M)},
    "calculix": {
        "job.sti": triples(np.triu(K)),
        "job.mas": triples(np.triu(M)),
        "job.dof": "1.1\n7.1\n7.3\n12.6\n",
    },
    "ansys": {"job.K": harwell_boeing(K), "job.M": harwell_boeing(M), "job.mapping": mapping()},
}


def cantilever(step):
    """A steel bar of 16 x 2 x 2 bricks, clamped at one end. The corner of its tip is node 153."""
    nodes = {
        point: number for number, point in enumerate(itertools.product(range(17), range(3), range(3)), 1)
    }
    corners = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]
    lines = [
        "*NODE",
        *(f"{number}, {i * 0.02}, {j * 0.01}, {k * 0.007}" for (i, j, k), number in nodes.items()),
    ]
    lines.append("*ELEMENT, TYPE=C3D8, ELSET=BAR")
    for number, (i, j, k) in enumerate(itertools.product(range(16), range(2), range(2)), 1):
        lines.append(", ".join(map(str, [number, *(nodes[i + a, j + b, k + c] for a, b, c in corners)])))
    lines += ["*BOUNDARY", *(f"{number}, 1, 3" for number in range(1, 10))]
    lines += ["*MATERIAL, NAME=STEEL", "*ELASTIC", "2.1e11, 0.3", "*DENSITY", "7850."]
    return "\n".join(
        [*lines, "*SOLID SECTION, ELSET=BAR, MATERIAL=STEEL", "*STEP", step, "6", "*END STEP", ""]
    )
