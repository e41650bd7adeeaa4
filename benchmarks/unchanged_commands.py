"""The input files and the command lines with which `benchmarks.unchanged` sets two checkouts side by side.

All values are invented. Three populations are used: the tutorial's study, one from the literature, and a small study
with censored samples, two outputs, a lambda and a fixed effect.
"""

import json
import math
import random
import shlex
from pathlib import Path

_PAPER_MODEL = """#Pri
CL, 0, 20
V, 0, 200
#Cov
crcl
wt
#Sec
Vc = V * wt/70
Ke = CL * (crcl/100)**0.8 / Vc
#Out
Y(1) = X(1)/Vc
#Err
G=1!
0.5, 0.08, 0, 0
"""
_PAPER_POPULATION = """parameter,median,cv,min,max,unit,cl
CL,4.2,28%,,,,
V,48,20%,,,,0.3
wt,75,18%,40,140,kg,
crcl,,,20,150,mL/min,
dose,,,500,2000,mg,
"""
_PAPER_MIXTURE = """parameter,mean,sd,distribution,min,max,group,share
CL,3,0.6,lognormal,,,slow,0.7
CL,7,1.2,lognormal,,,fast,0.3
V,50,9,normal,20,90,,
wt,75,12,normal,40,140,,
crcl,80,25,normal,20,150,,
"""
_CENSORED_MODEL = """#Pri
Ka, 0.2, 4
CL, 0.5, 15
V, 8, 80
ratio, 0.4
#Sec
Ke = CL/V
#Out
Y(1) = X(2)/V
Y(2) = ratio * X(2)/V
#Err
L=0.2
0.1, 0.08, 0, 0
0.05, 0.1, 0, 0
"""
_SMALL_MODEL = """#Pri
Ke, 0.02, 0.6
V, 8, 80
#Out
Y(1) = X(1)/V
#Err
G=1
0.2, 0.08, 0, 0
"""
_SATURABLE_MODEL = """#Pri
Vmax, 10, 400
Km, 1, 60
V, 8, 80
#Dif
XP(1) = RATEIV(1) - Vmax*X(1)/(Km*V + X(1))
#Out
Y(1) = X(1)/V
#Err
G=1
0.2, 0.08, 0, 0
"""
_POINTS = "ke,v,prob\n0.08,24,0.2\n0.1,34,0.25\n0.14,28,0.3\n0.2,25,0.15\n0.17,40,0.1\n"
_HISTORY = "id,time,dose,dur,addl,ii,out,crcl,wt\nP1,0,1000,1,1,12,.,45,82\n"

_FILES = {
    "paper.txt": _PAPER_MODEL,
    "paper.csv": _PAPER_POPULATION,
    "mixture.csv": _PAPER_MIXTURE,
    "censored.txt": _CENSORED_MODEL,
    "small.txt": _SMALL_MODEL,
    "saturable.txt": _SATURABLE_MODEL,
    "points.csv": _POINTS,
    "saturable_points.csv": "vmax,km,v,prob\n90,15,28,0.4\n140,30,33,0.4\n60,12,24,0.2\n",
    "patient.csv": _HISTORY + "P1,11.5,.,.,.,.,7.5,.,.\n",
    "no_level.csv": "id,time,dose,out,crcl,wt\nP2,0,.,-99,70,75\n",
    "mistyped.csv": _HISTORY + "P1,3,.,.,.,.,16,.,.\nP1,11.5,.,.,.,.,7.5,.,.\nP1,23.5,.,.,.,.,115,.,.\n",
    "high.csv": "id,time,dose,dur,addl,ii,out,crcl,wt\nP3,0,1500,1,7,12,.,25,60\nP3,95.5,.,.,.,.,62,.,.\n",
    "beyond.csv": "id,time,dose,dur,out,crcl,wt\nP4,0,1000,1,.,45,820\nP4,11.5,.,.,7.5,.,.\n",
    "running.csv": "id,time,dose,dur,out,crcl,wt\nP5,0,3000,48,.,60,70\nP5,22,.,.,13,.,.\n",
    "oral.csv": "id,time,dose,out,outeq,cens\nP6,0,400,.,.,.\nP6,2,.,9,1,0\nP6,2,.,3.4,2,0\nP6,23,.,1,1,1\n",
    "plain.csv": "id,time,dose,dur,out\nP7,0,500,1,.\nP7,8,.,.,6.4\n",
    "dated.csv": (
        "id,date,time,dose (mg),dur (h),out (mg/L),crcl (mL/min),wt (kg)\n"
        "P8,2026-03-04,08:00,1000,1,.,80,70\n"
        "P8,2026-03-04,19:30,.,.,8.1,.,.\n"
        "P8,2026-03-04,20:00,1000,1,.,55,70\n"
    ),
    "template.csv": (
        "id,time,dose,dur,addl,ii,out,crcl,wt\n"
        "q12,0,1000,1,-1,12,.,70,75\nq12,2,.,.,.,.,-1,.,.\nq12,12,.,.,.,.,-1,.,.\n"
        "q8,0,500,1,-1,8,.,70,75\nq8,2,.,.,.,.,-1,.,.\nq8,8,.,.,.,.,-1,.,.\n"
    ),
    "ward.csv": "crcl,wt\n35,58\n50,92\n65,71\n80,66\n95,84\n120,77\n",
    "mics.csv": "mic,n\n0.25,12\n0.5,140\n1,310\n2,45\n4,3\n",
    "assay.csv": "concentration,sd\n0,0.11\n1,0.16\n5,0.42\n10,0.71\n25,1.9\n50,4.1\n",
    "nonmem.csv": (
        "ID,TIME,AMT,RATE,DV,MDV,EVID,CMT,SS,II,WT\n"
        "1,0,500,500,.,1,1,1,0,0,61\n1,2,.,.,14.2,0,0,1,0,0,61\n1,12,.,.,3.1,0,0,1,0,0,61\n"
        "2,0,750,375,.,1,1,1,1,12,88\n2,3,.,.,22.5,0,0,1,0,0,88\n2,11,.,.,.,1,2,1,0,0,87\n"
    ),
    "faulty.csv": "id,time,dose,dur,out\n1,0,500,-1,.\n1,2,.,.,high\n2,0,.,.,4\n2,x,500,1,.\n",
}


def write_inputs(folder: Path) -> None:
    """Write every input file but the tutorial's study, which the checkout simulates."""
    files = _FILES | {"small.csv": _small_study(), "censored.csv": _censored_study()} | _pmetrics_run()
    for name, text in files.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")


def _small_study() -> str:
    """Ten subjects who each had an infusion of one hour."""
    draw = random.Random(1)
    rows = ["ID,EVID,TIME,DUR,DOSE,ADDL,II,INPUT,OUT,OUTEQ,C0,C1,C2,C3"]
    for subject in range(1, 11):
        ke = 0.13 * draw.lognormvariate(0, 0.3)
        volume = 30 * draw.lognormvariate(0, 0.2)
        peak = 500 / (ke * volume) * (1 - math.exp(-ke))
        rows.append(f"{subject},1,0,1,500,.,.,1,.,.,.,.,.,.")
        for time in (1, 2, 4, 8, 12):
            level = peak * math.exp(-ke * (time - 1)) * draw.gauss(1, 0.08)
            rows.append(f"{subject},0,{time},.,.,.,.,.,{level:.3f},1,.,.,.,.")
    return "\n".join(rows) + "\n"


def _censored_study() -> str:
    """Twelve subjects who each had a tablet, with two outputs that have limits of quantification."""
    draw = random.Random(2)
    rows = ["id,time,dose,out,outeq,cens,wt"]
    for subject in range(1, 13):
        ka = 1.2 * draw.lognormvariate(0, 0.3)
        ke = 0.14 * draw.lognormvariate(0, 0.3)
        volume = 30 * draw.lognormvariate(0, 0.2)
        rows.append(f"{subject},0,400,.,.,.,{draw.randint(50, 100)}")
        for time in (0.5, 2, 6, 12, 24):
            true = 400 / volume * ka / (ka - ke) * (math.exp(-ke * time) - math.exp(-ka * time))
            for output, ratio, limit in ((1, 1.0, 1.0), (2, 0.35, 0.4)):
                level = ratio * true * draw.gauss(1, 0.1) + draw.gauss(0, 0.15)
                rows.append(f"{subject},{time},.,{max(level, limit):.3f},{output},{int(level < limit)},.")
    return "\n".join(rows) + "\n"


def _pmetrics_run() -> dict[str, str]:
    """A folder as Pmetrics 3.1 lays it out, which keeps no model. Its stored likelihood is made up."""
    error = {"Proportional": {"gamma": {"Variable": 1}, "poly": {"c0": 0.2, "c1": 0.08, "c2": 0, "c3": 0}}}
    ranges = [{"name": "ke", "lower": 0.02, "upper": 0.6}, {"name": "v", "lower": 8, "upper": 80}]
    settings = {
        "config": {"cycles": 2, "algorithm": "NPAG", "progress": True},
        "parameters": {"parameters": ranges},
        "errormodels": {"models": ["None", error]},
        "prior": {"Sobol": [100, 23]},
    }
    cycles = "cycle,converged,status,neg2ll,nspp,gamlam.1\n1,false,Continue,260,9,2\n2,true,Stop: Converged,190,5,1.2\n"
    return {
        "pmetrics/inputs/gendata.csv": _small_study(),
        "pmetrics/outputs/theta.csv": _POINTS,
        "pmetrics/outputs/cycles.csv": cycles,
        "pmetrics/outputs/settings.json": json.dumps(settings),
    }


_STUDY = "inputs/tutorial/data.csv"
_SMALL = "inputs/small.csv inputs/small.txt"
_SATURABLE = "inputs/small.csv inputs/saturable.txt --points inputs/saturable_points.csv"
_RUN = "fit-tutorial/out"
_SMALL_RUN = "fit-small/out"
_CENSORED_RUN = "fit-censored/out"
_SATURABLE_RUN = "evaluate-saturable/out"
_PAPER = "inputs/paper.csv --model inputs/paper.txt"
_LABELS = "--label '1=Drug (mg/L)' --label time=h --label dose=mg --label crcl=mL/min --label wt=kg"
_ANNEALING = "--ns 3 --nt 2 --rt 0.5 --max-cycles 12"
_NEXT = "--start 24 --interval 12 --duration 1"
_PATIENT = f"{_RUN} inputs/patient.csv"
_PAPER_PATIENT = f"{_PAPER} inputs/patient.csv"
_SIZES = "--sizes 250,500,750,1000,1250,1500"
_REGIMEN = "'1000 q12h over 1h'"
_LOADED = "'25/kg over 2h max 3000 round 250 then 15/kg q12h over 1h round 250'"
_FEW = "--subjects 200"
_TEMPLATE = f"{_RUN} inputs/template.csv {_FEW}"

# A case comes after those whose output it reads. OUT stands for `--out` and a place in the case's own folder. COPY:RUN
# stands for a copy of a run in that folder, for the commands that write into the run which they are given.
_LINES = {
    "models-list": "models",
    "models-one": "models two_comp_bolus_cl",
    "models-effect": "models indirect_response",
    "models-unknown": "models two_comp",
    "check-tutorial": f"check {_STUDY} inputs/tutorial/model.txt",
    "check-censored": "check inputs/censored.csv inputs/censored.txt --sd-from prediction",
    "check-faulty": "check inputs/faulty.csv inputs/small.txt",
    "check-dated": "check inputs/dated.csv",
    "convert-nonmem": "convert inputs/nonmem.csv --out convert-nonmem/data.csv",
    "convert-dated": "convert inputs/dated.csv --out convert-dated/data.csv",
    "assay-pairs": "assay inputs/assay.csv OUT",
    "nca-tutorial": f"nca {_STUDY} OUT",
    "nca-censored": "nca inputs/censored.csv --bolus oral --exclude 3",
    "explore-tutorial": f"explore {_STUDY} OUT",
    "explore-censored": "explore inputs/censored.csv inputs/censored.txt OUT",
    "predict-small": f"predict {_SMALL} --points inputs/points.csv",
    "predict-cvode": f"predict {_SATURABLE} --solver cvode",
    "fit-tutorial": f"fit {_STUDY} inputs/tutorial/model.txt --sd-from prediction {_LABELS} OUT",
    "fit-plain": f"fit {_STUDY} two_comp_iv_cl --assay 0.1,0.06,0,0 --sd-from prediction --no-report OUT",
    "fit-small": f"fit {_SMALL} OUT",
    "fit-censored": "fit inputs/censored.csv inputs/censored.txt --sd-from prediction OUT",
    "fit-osat": f"fit {_SMALL} --method osat {_ANNEALING} --no-report OUT",
    "fit-npsa": f"fit {_SMALL} --method npsa {_ANNEALING} --no-report OUT",
    "fit-npsa-2": f"fit {_SMALL} --method npsa --choice 2 --support-points 4 {_ANNEALING} --no-report OUT",
    "fit-npag": f"fit {_SMALL} --method npag --grid-points 200 --max-cycles 25 --no-report OUT",
    "fit-prior": f"fit {_SMALL} --prior inputs/points.csv --exclude 2 --seed 5 --no-report OUT",
    "fit-library": (
        "fit inputs/small.csv one_comp_iv_cl --range v=5:28 --assay 0.2,0.06,0,0 --lambda 0.3 --fix-error "
        "--no-report OUT"
    ),
    "evaluate-small": f"evaluate {_SMALL} --points inputs/points.csv OUT",
    "evaluate-saturable": f"evaluate {_SATURABLE} --no-report OUT",
    "import-run": "import inputs/pmetrics --model inputs/small.txt --no-report OUT",
    "import-maximum": "import inputs/pmetrics --model inputs/small.txt --to-maximum --no-report OUT",
    "demo-bundled": "demo OUT",
    "structures-small": "structures inputs/small.csv --folds 2 OUT",
    "compare-methods": f"compare {_SMALL} --methods hybrid,npag --max-cycles 10 --points inputs/points.csv OUT",
    "compare-runs": f"compare COPY:{_SMALL_RUN} COPY:fit-library/out --folds 2 --no-report OUT",
    "compare-support": f"compare COPY:{_SMALL_RUN} COPY:fit-npag/out --folds 2 --population support --no-report OUT",
    "report-labels": f"report COPY:{_SMALL_RUN} --label '1=Drug (mg/L)' --shared-axes --figures svg",
    "population-tutorial": f"population {_RUN} --out population-tutorial/table.csv",
    "population-draws": f"population {_CENSORED_RUN} --draws 50 --seed 3 --out population-draws/draws.csv",
    "covariates-tutorial": "covariates COPY:fit-plain/out OUT",
    "covariates-chosen": "covariates COPY:fit-plain/out --only cl:crcl,cl:sex --always v1:wt --forward 0.1 OUT",
    "tables-tutorial": f"tables {_RUN} OUT",
    "tables-censored": f"tables {_CENSORED_RUN} OUT",
    "exposure-tutorial": f"exposure {_RUN}",
    "exposure-span": f"exposure {_CENSORED_RUN} --outeq 2 --start 1 --end 12",
    "validate-stratify": f"validate COPY:{_RUN} --stratify crcl --simulations 100 --folds 0 OUT",
    "validate-smooth": f"validate COPY:{_SMALL_RUN} --simulations 100 --folds 2 --after-dose --bins 4 OUT",
    "validate-support": (
        f"validate COPY:{_SMALL_RUN} --simulations 100 --folds 2 --population support --bootstrap 2 OUT"
    ),
    "validate-censored": f"validate COPY:{_CENSORED_RUN} --simulations 100 --folds 0 OUT",
    "forecast-earlier": f"forecast {_SMALL_RUN} inputs/small.csv OUT",
    "forecast-none": f"forecast {_RUN} {_STUDY} --given none OUT",
    "forecast-all": f"forecast {_RUN} inputs/mistyped.csv --given all OUT",
    "forecast-support": f"forecast {_RUN} {_STUDY} --population support --sd-from observation OUT",
    "forecast-support-all": f"forecast {_CENSORED_RUN} inputs/censored.csv --population support --given all OUT",
    "forecast-censored": f"forecast {_CENSORED_RUN} inputs/oral.csv OUT",
    "forecast-paper": f"forecast {_PAPER} inputs/mistyped.csv OUT",
    "simulate-template": f"simulate {_TEMPLATE} --start 0 --end 24 OUT",
    "simulate-noise": f"simulate {_TEMPLATE} --noise --sampling split --seed 4 OUT",
    "simulate-paper": f"simulate {_PAPER} --regimen {_LOADED} --covariate crcl=40,90 {_FEW} --noise OUT",
    "simulate-censored": f"simulate {_CENSORED_RUN} --regimen '400 q12h x4' --outeq 2 --noise {_FEW} OUT",
    "pta-template": f"pta {_TEMPLATE} --measure auc24 --success 400 --mics 0.5,1,2 OUT",
    "pta-below": f"pta {_TEMPLATE} --measure trough --below --success 1 --mics 15 OUT",
    "pta-time": f"pta {_TEMPLATE} --measure time --success 0.6 --mics 4,8,16 --free-fraction 0.7 OUT",
    "pta-support": f"pta {_TEMPLATE} --sampling support --target 'peak/mic > 8' --mics 2,4 OUT",
    "pta-split": f"pta {_TEMPLATE} --sampling split --target 'auc >= 200' OUT",
    "pta-posterior": f"pta {_RUN} --regimen {_REGIMEN} --sampling posterior --target 'trough 10 to 20' {_FEW} OUT",
    "pta-own-doses": f"pta {_RUN} --sampling posterior --target 'auc24/mic >= 200' --mics 0.5,1 {_FEW} OUT",
    "pta-bands": (
        f"pta {_RUN} --regimen {_REGIMEN} --regimen '500 q8h over 1h' --covariate crcl=30:60,60:120 "
        f"--target 'minimum > 5' --target 'peak < 50' {_FEW} OUT"
    ),
    "pta-isolates": (
        f"pta {_PAPER} --regimen {_LOADED} --covariate crcl=40,120 --end 24 --mic-distribution inputs/mics.csv "
        f"--target 'auc24/mic >= 400' --target 'trough < 22' {_FEW} OUT"
    ),
    "pta-ward": (
        f"pta {_PAPER} --regimen '2000 q24h over 24h' --covariates-from inputs/ward.csv --mics 1,4 "
        f"--target 'time above 4 mic >= 100%' --target 'time above 30 < 10%' {_FEW} OUT"
    ),
    "pta-mixture": (
        f"pta inputs/mixture.csv --model inputs/paper.txt --regimen {_REGIMEN} --target 'auc24 400 to 600' {_FEW} OUT"
    ),
    "pta-beyond": f"pta {_PAPER} --regimen '9000 q12h' --covariate crcl=400 --target 'trough > 5' {_FEW} OUT",
    "pta-saturable": f"pta {_SATURABLE_RUN} --regimen {_REGIMEN} --target 'trough 5 to 40' {_FEW} OUT",
    "pta-refused": f"pta {_TEMPLATE} --target 'trough about 10' OUT",
    "dosing-table-paper": (
        f"dosing-table {_PAPER} --covariate crcl=20:50,50:90,90:130 {_SIZES} --intervals 12,24 --duration 1 "
        f"--target 'auc24 400 to 650' --toxic 'trough > 22' {_FEW} OUT"
    ),
    "dosing-table-isolates": (
        f"dosing-table {_RUN} --covariate crcl=40,100 --regimen {_REGIMEN} --regimen {_LOADED} --end 24 "
        f"--target 'auc24/mic >= 300' --mic-distribution inputs/mics.csv --enough 0.7 {_FEW} OUT"
    ),
    "dosing-table-risky": (
        f"dosing-table {_RUN} --sizes 1000,1500 --intervals 8 --duration 1 --target 'time above mic >= 90%' --mic 4 "
        f"--free-fraction 0.5 --toxic 'peak > 20' --risk 0.05 {_FEW} OUT"
    ),
    "sampling-times-auc": f"sampling-times {_PAPER} {_REGIMEN} --covariate crcl=75 --windows 0:0,2:6 --step 2 OUT",
    "sampling-times-auc24": f"sampling-times {_RUN} {_REGIMEN} --aim auc24 --samples 1 --step 3 --end 12 OUT",
    "sampling-times-parameters": f"sampling-times {_SMALL_RUN} '500 q12h over 1h' --aim parameters --step 3 OUT",
    "sampling-times-risk": f"sampling-times {_SMALL_RUN} '500 q12h over 1h' --aim risk --step 3 --sd-from prediction",
    "dose-tutorial": f"dose {_PATIENT} --target 10 --same-dose {_NEXT} OUT",
    "dose-target": f"dose {_PATIENT} --target 15 --bias-weight 1 {_NEXT} OUT",
    "dose-window": f"dose {_PATIENT} --window 10:15 {_NEXT} OUT",
    "dose-auc24": (
        f"dose {_PATIENT} --measure auc24 --window 400:600 --max-trough 18 {_SIZES} --intervals 12,24,8 "
        "--start 24 --duration 1 OUT"
    ),
    "dose-support": f"dose {_PATIENT} --target 12 --window 10:15 --population support {_NEXT} OUT",
    "dose-no-level": f"dose {_RUN} inputs/no_level.csv --target 20 --after 2 --start 0 --interval 12 --duration 1 OUT",
    "dose-mistyped": f"dose {_RUN} inputs/mistyped.csv --target 10 {_NEXT} OUT",
    "dose-auc-per": f"dose {_PAPER_PATIENT} --measure auc --auc-per 24 --target 500 --doses 4 --same-dose {_NEXT} OUT",
    "dose-auc": f"dose {_PAPER_PATIENT} --measure auc --target 250 --doses 2 {_NEXT} OUT",
    "dose-horizon": f"dose {_PAPER_PATIENT} --target 15 --doses 3 --min-dose 250 --max-dose 1250 {_NEXT} OUT",
    "dose-intervals": f"dose {_PAPER_PATIENT} --target 12 --intervals 8,12,24 --doses 3 --start 24 --duration 1 OUT",
    "dose-max-peak": f"dose {_PAPER_PATIENT} --target 18 --max-peak 32 --risk 0.2 --seed 7 {_NEXT} OUT",
    "dose-no-option": f"dose {_PAPER_PATIENT} --window 10:15 --sizes 1500,2000 --max-peak 20 {_NEXT} OUT",
    "dose-bolus": f"dose {_PAPER_PATIENT} --target 100 --sd-from observation --start 24 --interval 12 OUT",
    "dose-high": f"dose {_PAPER} inputs/high.csv --window 10:20 --start 96 --interval 12 --duration 1 OUT",
    "dose-high-ceiling": (
        f"dose {_PAPER} inputs/high.csv --target 15 --max-trough 25 --doses 3 --start 96 --interval 24 --duration 1 OUT"
    ),
    "dose-beyond": f"dose {_PAPER} inputs/beyond.csv --target 10 {_NEXT} OUT",
    "dose-continuous": f"dose {_PAPER} inputs/running.csv --window 17:25 --start 24 --interval 24 --duration 24 OUT",
    "dose-dated": (
        f"dose {_PAPER} inputs/dated.csv --measure auc24 --target 450 --start '2026-03-05 08:00' --interval 12 "
        "--duration 1 --label '1=Drug (mg/L)' OUT"
    ),
    "dose-censored": f"dose {_CENSORED_RUN} inputs/oral.csv --target 1.5 --outeq 2 --start 24 --interval 12 OUT",
    "dose-saturable": f"dose {_SATURABLE_RUN} inputs/plain.csv --window 8:20 {_SIZES} {_NEXT} OUT",
    "dose-refused": f"dose {_PATIENT} {_NEXT} OUT",
}

CASES = {name: shlex.split(line) for name, line in _LINES.items()}
