"""Writes folders as Pmetrics 2 and 3 lay them out."""

import json

import numpy as np


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, encoding="utf-8")
    return folder


def fortran(number):
    return f"  {number:.16E}".replace("E", "D")


def version_2(folder, data, model, theta, log_likelihood, gamma, ids, head=(), blocks=(), data_name="gendata.csv"):
    """`theta` is a table of points with their `prob`. `head` and `blocks` change the report; None removes an entry."""
    names, table = list(theta.columns[:-1]), theta.to_numpy() * [*[1] * (theta.shape[1] - 1), 3.7e5]
    head = {
        **{"NSUB": len(ids), "NACTVE FOR ALL": len(theta), "NACTVE FOR SUBJECT 1": 1, "NVAR": len(names)},
        **{"NOFIX": 0, "NRANFIX": 0, "NO. OF CYCLES RUN": 2, "CONVERGENCE FLAG": 1, "ASSAY ERROR MODEL": 2},
        **{"ACTIVE (SALT) FRACTION FOR DRUG 1": "1.0000", **dict(head)},
    }
    blocks = {
        "PAR": names,
        "CORDEN": [*map(fortran, table.ravel())],
        "CYCLE LOG-LIKELIHOODS": [fortran(log_likelihood - 50), fortran(log_likelihood)],
        "CYCLE GAMLAM VALUES": [fortran(5), fortran(gamma)],
        "PATIENT IDS": [line for number, name in enumerate(ids, start=1) for line in (number, name, 0)],
        **dict(blocks),
    }
    blocks = {name: values for name, values in blocks.items() if values is not None}
    top = [" VERSION 1.8 - OCT 2015", *(f"{value:>12} # {label}" for label, value in head.items() if value is not None)]
    body, first = [], len(top) + len(blocks) + 2
    for name, values in blocks.items():
        top.append(f"{first + len(body):>12} # START {name}")
        body += [f"        # THE {name.lower()}", *map(str, values), "   "]
    density = [
        *("DENSITY OCT_15 ... Made by npagranfix6", 1, 2129, len(theta), len(names), *names, 0, "", 0, ""),
        *("0 1000" for _ in names),
        *("", "", 100, 2, "1.0", *(" ".join(map(fortran, row)) for row in table), "1 2 3"),
    ]
    files = {
        "outputs/NP_RF0001.TXT": "\n".join([*top, "   ", *body, data_name, ""]),
        "outputs/DEN0001": "\n".join(map(str, density)),
        f"inputs/{data_name}": data,
        "inputs/genmodel.txt" if data_name == "gendata.csv" else "inputs/mine.txt": model,
    }
    return write(folder, files)


def proportional(start, assay):
    return {"Proportional": {"gamma": {"Variable": start}, "poly": {f"c{k}": c for k, c in enumerate(assay)}}}


def version_3(folder, data, ranges, errors, theta, log_likelihood, gammas, dsl=None):
    """With the generated model text it is a folder of 3.2, and without it one of 3.1."""
    settings = {
        "config": {"cycles": 500, "algorithm": "NPAG"},
        "parameters": {"parameters": [{"name": n, "lower": a, "upper": b} for n, (a, b) in ranges.items()]},
        "errormodels": {"models": ["None", *errors]},
    }
    columns = ",".join(f"gamlam.{k + (dsl is None)}" for k in range(len(errors)))
    cycles = [
        f"cycle,converged,status,neg2ll,nspp,{columns},ke.mean",
        f"1,false,Continue,{100 - 2 * log_likelihood},9,{','.join('9' * len(errors))},1",
        f"2,true,Stopped (converged),{-2 * log_likelihood},{len(theta)},{','.join(map(str, np.ravel(gammas)))},1",
    ]
    files = {
        "inputs/gendata.csv": data,
        "inputs/fit.rds": "binary",
        "outputs/settings.json": json.dumps(settings),
        "outputs/theta.csv": theta.to_csv(index=False, lineterminator="\n"),
        "outputs/cycles.csv": "\n".join(cycles) + "\n",
    }
    return write(folder, files | ({"inputs/model.txt": dsl} if dsl else {}))
