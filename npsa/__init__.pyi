"""The public interface. A name that has been released stays: see docs/architecture.md."""

from .api.analysis import Analysis as Analysis
from .api.assay import assay as assay
from .api.check import Check as Check
from .api.check import check as check
from .api.compare import compare as compare
from .api.comparison import Comparison as Comparison
from .api.convert import convert as convert
from .api.covariates import covariates as covariates
from .api.custom_likelihood import CustomLikelihood as CustomLikelihood
from .api.dose import dose as dose
from .api.dosing_table import dosing_table as dosing_table
from .api.errors import InputError as InputError
from .api.evaluate import evaluate as evaluate
from .api.explore import explore as explore
from .api.exposure import exposure as exposure
from .api.fit import fit as fit
from .api.forecast import forecast as forecast
from .api.import_run import import_run as import_run
from .api.load import load as load
from .api.methods import NPAG as NPAG
from .api.methods import NPSA as NPSA
from .api.methods import OSAT as OSAT
from .api.methods import Hybrid as Hybrid
from .api.methods import LogNormal as LogNormal
from .api.methods import SmoothMixture as SmoothMixture
from .api.model_builder import ModelBuilder as ModelBuilder
from .api.nca import nca as nca
from .api.population import population as population
from .api.predict import predict as predict
from .api.pta import pta as pta
from .api.read_data import read_data as read_data
from .api.read_model import read_model as read_model
from .api.read_population import read_population as read_population
from .api.report import report as report
from .api.result import Result as Result
from .api.sampling_times import sampling_times as sampling_times
from .api.simulate import simulate as simulate
from .api.structures import structures as structures
from .api.tables import tables as tables
from .api.validate import validate as validate

__version__: str
