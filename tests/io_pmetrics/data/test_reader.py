from dataclasses import replace

import pandas as pd
import pytest

import npsa
from io_pmetrics.data.reader import parse_data
from npsa import InputError
from pkmodels.solvers.solver import System
from pkmodels.subjects import Censoring

from helpers import HEADER, ONE_COMPARTMENT, data, lines, model

PLAIN = lines(f"{HEADER},WT / 007,1,0,0,100,.,.,1,.,.,61.5 / 007,0,2.5,.,.,.,.,.,4.75,1,.")


def meaning(content):
    """A file's events, without their line numbers."""
    return [
        (
            subject.id,
            [replace(event, line=None) for event in occasion.events],
            [c.value for c in occasion.covariates["wt"]],
        )
        for subject in parse_data(content, "data.csv").subjects
        for occasion in subject.occasions
    ]


@pytest.mark.parametrize(
    "content",
    [
        f"POPDATA DEC_11\n#{PLAIN}".encode(),
        f'"POPDATA DEC_11",,,\n#{PLAIN}'.encode(),
        f"#{PLAIN}".encode(),
        f'# a "comment\n\n{PLAIN}#007,0,9,"\n,,,\n'.encode(),
        b"wt,OUT,Time,id,dose\n61.5,NA,0,007,100\n,4.75,2.5,007,\n",
        PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
        PLAIN.replace("\n", "\r").encode(),
        PLAIN.replace(",", "\t").encode("utf-16"),
        PLAIN.replace(",", " , ").encode(),
        PLAIN.encode("utf-16-le"),
        PLAIN.encode("utf-16-be"),
        PLAIN.replace(",", "   ").encode(),
        PLAIN.replace(",.", ",N/A").replace(",", "\N{NO-BREAK SPACE}|").encode(),
        f"Étude 12; ID et TIME, en h\n\n{PLAIN}".encode("cp1252"),
        f"sep=;\n# ID,TIME\n{PLAIN.replace(',', ';')}{HEADER.replace(',', ';')};WT\n".encode(),
        b'"","id","time","dose","out","wt"\n"1","007",0,100,NA,"61,5"\n"2","007","2,5",0,"4,75",NA\n',
        PLAIN.replace(",", ";").replace("1.5", "1,5").replace("2.5", "2,5").replace("4.7", "4,7").encode(),
    ],
)
def test_forms_of_one_file(content):
    assert meaning(content) == meaning(PLAIN.encode())


def test_what_a_file_holds():
    rows = "B,1,0,2,50,3,12,2,.,.,.,.,.,.,. / B,0,1,.,.,.,.,.,-99,1,.,.,.,.,. / B,4,0,0,9,-1,8,1,.,.,.,.,.,.,."
    rows += " / B,0,3,.,.,.,.,.,0.5,2,bloq,1,2,3,4 / A,0,0,.,.,.,.,.,-0.2,1,.,.,.,.,."
    b, a = data(f"{HEADER},CENS,C0,C1,C2,C3 / {rows}").subjects
    assert (b.id, a.id, len(b.occasions)) == ("B", "A", 2)
    assert [(d.amount, d.input, d.duration, d.additional, d.interval, d.steady_state) for d in b.doses] == [
        (50, 1, 2, 3, 12, False),
        (9, 0, 0, 0, 8, True),
    ]
    assert [(o.value, o.output, o.censoring, o.assay) for o in b.observations + a.observations] == [
        (None, 0, Censoring.NONE, None),
        (0.5, 1, Censoring.BELOW, (1, 2, 3, 4)),
        (-0.2, 0, Censoring.NONE, None),
    ]


def test_a_data_frame_reads_as_its_file_does():
    frame = pd.DataFrame({"ID": [7.0, 7.0], "TIME": [0, 0.1 + 0.2], "DOSE": [100, None], "OUT": [None, 1e-20]})
    [subject] = npsa.read_data(frame).subjects
    assert (subject.id, subject.observations[0].time, subject.observations[0].value) == ("7", 0.1 + 0.2, 1e-20)


def test_what_is_assumed_is_said():
    read = data(f"{HEADER},RATE / 1,1,0,.,100,.,.,0,.,.,1 / 1,0,1,.,.,.,.,.,.,1,1")
    assert read.subjects[0].doses[0].input == 0
    for words in ("INPUT holds 0", "RATE is NONMEM's", "no DUR was read as a bolus (line 2)", "no OUT"):
        assert words in " ".join(read.notes)


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("1,0,2,.,.,.,.,.,<0.1,1", "OUT is '<0.1', which is not a number"),
        ("1,0,2,.,.,.,.,.,inf,1", "OUT is 'inf'"),
        ("1,0,2,.,.,.,.,.,1e999,1", "OUT is '1e999'"),
        ("1,0,1_0,.,.,.,.,.,1,1", "TIME is '1_0'"),
        ("1,0,.,.,.,.,.,.,1,1", "TIME is missing"),
        ("1,0,0.5,.,.,.,.,.,1,1", "TIME goes back from 1 to 0.5"),
        ("1,3,2,.,.,.,.,.,.,.", "EVID is 3"),
        ("1,1,2,0,.,.,.,1,.,.", "DOSE is missing"),
        ("1,1,2,0,-5,.,.,1,.,.", "DOSE is -5"),
        ("1,1,2,-1,5,.,.,1,.,.", "DUR is -1"),
        ("1,1,2,0,5,2,.,1,.,.", "ADDL is 2, so II"),
        ("1,1,2,0,5,1.5,8,1,.,.", "whole number"),
        ("1,1,2,0,5,1e9,8,1,.,.", "over the limit"),
        ("1,1,2,0,5,.,.,1,3,1", "OUT is 3 on a row of EVID 1"),
        ("1,0,2,0,5,.,.,1,3,1", "DOSE is 5 on a row of EVID 0"),
        ("1,0,2,.,.,.,.,.,1,5,1", "11 cells and the header 10"),
        ("1,0,2,.,.,.,.,.,1", "9 cells and the header 10"),
        ("1,0,2,.,.,.,.,.,1,2", "OUTEQ is 2, but model.txt has only 1"),
        ("1,1,2,0,5,.,.,2,.,.", "bolus of input 2 goes nowhere"),
        ("1,1,2,1,5,.,.,2,.,.", "infusion of input 2 goes nowhere"),
        ("1,1,2,0,5,-1,8,1,.,.", "must be an occasion's first dose"),
    ],
)
def test_a_bad_row_is_named(row, words):
    with pytest.raises(InputError, match=r"data\.csv, line 4, subject 1: ") as caught:
        System(data(f"{HEADER} / 1,1,0,0,100,.,.,1,.,. / 1,0,1,.,.,.,.,.,1,1 / {row}"), model(ONE_COMPARTMENT))
    assert words in str(caught.value)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "is empty"),
        ("id,time,dose,out", "no rows"),
        ("ID,TIME,AMT,DV / 1,0,1,.", "no DOSE or OUT column"),
        ("id,time,dose,out,OUT / 1,0,1,.,.", "OUT appears 2 times"),
        ("id,time,dose,out / 1,8:00,1,.", "A clock time needs a DATE"),
        ("id,time,dose,out / #N/A,0,.,1 / #id,time,out,dose / 2,0,1,.", "line 3: this is a second header"),
        ("id,time,dose,out / 1,0,.,1 / 2,0,.,1 / 1,1,.,1", "line 4, subject 1: this ID also appears earlier"),
        ("id,time,dose,out / 1,0,5,.", "subject 1: this subject has no observation"),
        ("id,time,dose,out / .,0,.,1", "line 2: ID is missing"),
        ("id,time,dose,out,c0,c1 / 1,0,.,1,1,1", "only C0, C1 of C0 to C3"),
        ("id,time,dose,out,cens / 1,0,.,1,2", "CENS is '2'"),
        ("id,time,dose,out,outeq / 1,0,.,1,2 / 1,0,.,1,.", "OUTEQ is missing"),
        ("id;time;dose;out / 1;0;1.000;. / 1;1;.;2,5", "DOSE is '1.000'"),
        ("id\ttime\tdose\tout / 1\t0\t1,000\t. / 1\t1\t.\t2", "DOSE is '1,000'"),
        ('id,time,dose,out / 1,0,"5,. / 1,1,.,2', "line 2: this is not valid CSV"),
        ("id,time,dose,input,out / 1,0,5,iv,. / 1,1,5,po,. / 1,2,.,.,1", "line 2, subject 1: INPUT holds iv, po"),
        (ONE_COMPARTMENT, "looks like a model file"),
        ("id,time,dose,out\0", "not a text file"),
    ],
)
def test_a_bad_file_is_explained(text, words):
    with pytest.raises(InputError, match=r"^data\.csv") as caught:
        data(text)
    assert words in str(caught.value)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("sex / 1,0,5,.,M / 1,1,.,1,F", r"line 2, subject 1: the covariate SEX holds text \('M'\)"),
        ("sex / 1,0,5,.,. / 1,1,.,1,.", "line 2, subject 1: the covariate SEX has no value"),
        ("sex / 1,0,5,.,0 / 1,0,.,1,1", "line 3, subject 1: the covariate SEX is both 0 and 1"),
        ("sex / 1,0,5,.,-99 / 1,1,.,1,.", "SEX has no value but -99"),
        ("sexe / 1,0,5,.,0 / 1,1,.,1,0", "no such column.*Did you mean 'sexe'"),
    ],
)
def test_a_faulty_covariate_matters_only_to_a_model_that_uses_it(rows, words):
    read = data(f"id,time,dose,out,{rows}")
    assert System(read, model(f"{ONE_COMPARTMENT} / #Cov / sex")).notes == []
    with pytest.raises(InputError, match=words):
        System(read, model(f"{ONE_COMPARTMENT}*sex / #Cov / sex"))


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("duration,wt / 1,0,5,.,2,60 / 1,1,.,1,.,.", "If it is meant as DUR"),
        ("ii,wt / 1,0,5,.,12,60 / 1,1,.,1,.,.", "II but no ADDL"),
        ("wt / 1,0,5,.,60 / 1,1,.,-999,.", "only -99 means not measured"),
        ("wt / 1,0,5,.,60 / 1,1,.,1,. / 2,1,.,1,60", "subject 2 has no dose"),
        ("dur,wt / 1,0,5,.,1,60 / 1,1,.,1,.,.", "no bolus of input 1"),
        ("wt / 1,0,5,.,. / 1,1,.,1,60", "WT is missing at the start"),
        ("wt / 1,0,5,.,60 / 1,1,.,1,-99", "WT of -99 was read as not measured (line 3)"),
        ("wt / 1,0,5,.,60 / 1,1,.,1,-999", "WT of -999 or -9999 was read as a value"),
        ("wt / 1,0,5,.,60 / 1,0,.,1,60.1", "WT has two values at one time (line 3)"),
    ],
)
def test_a_likely_mistake_is_pointed_out(rows, words):
    read = data(f"id,time,dose,out,{rows}")
    [note] = [*read.notes, *System(read, model(f"{ONE_COMPARTMENT}/wt / #Cov / wt / #F / FA(1) = 0.5")).notes]
    assert words in note


def test_a_dash_is_a_minus_in_numbers_and_stays_in_names():
    dash = "\N{EN DASH}"
    [subject] = data(f"id;time;dose;addl;ii;out / {dash}1;0;5;{dash}1;8;. / {dash}1;1;.;.;.;{dash}2,5e{dash}1").subjects
    assert (subject.id, subject.doses[0].steady_state, subject.observations[0].value) == (f"{dash}1", True, -0.25)


def test_words_in_input_and_outeq():
    header = "id,time,dose,input,out,outeq"
    [named] = data(f"{header} / 1,0,5,input_2,.,. / 1,1,.,.,1,OUTEQ_3 / 1,2,.,.,1,1").subjects
    assert (named.doses[0].input, [sample.output for sample in named.observations]) == (1, [2, 0])
    read = data(f"{header} / 1,0,5,iv,.,0 / 1,1,.,0,1,cp")
    assert (read.subjects[0].doses[0].input, read.subjects[0].observations[0].output) == (0, 0)
    two_outputs = model(f"{ONE_COMPARTMENT} / Y(2) = X(1) / #Err / G=1 / 1, 0, 0, 0 / 1, 0, 0, 0")
    with pytest.raises(InputError, match=r"OUTEQ is 'cp', but model\.txt has 2"):
        System(read, two_outputs)
