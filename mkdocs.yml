site_name: npsa
site_description: Nonparametric population PK/PD modelling, compatible with Pmetrics files
strict: true

# The site must work from disk, with no network. So links name files, code is not coloured (the theme would fetch
# highlight.js), and there is no search box (browsers refuse to start its worker from a file).
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
plugins: []
extra_css: [site.css]

# In strict mode each of these warnings fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start here:
      - Overview and installation: index.md
      - Tutorial: tutorial.md
  - How-to guides:
      - Make the practice files: how-to/practice-files.md
      - Prepare and check data: how-to/prepare-data.md
      - Convert a NONMEM table: how-to/convert-nonmem.md
      - Look at the data before a fit: how-to/explore.md
      - Write a model: how-to/write-a-model.md
      - Fit and read the result: how-to/fit.md
      - Compare fits: how-to/compare-fits.md
      - Find covariates: how-to/find-covariates.md
      - Validate a model: how-to/validate.md
      - Make a paper's table and figures: how-to/write-up.md
      - Forecast new patients: how-to/forecast.md
      - Simulate regimens and target attainment: how-to/simulate.md
      - Make a dosing table: how-to/dosing-table.md
      - Dose a patient: how-to/dose-a-patient.md
      - Long fits and clusters: how-to/long-fits.md
      - Coming from Pmetrics: how-to/from-pmetrics.md
      - Import a Pmetrics run: how-to/import-a-run.md
      - Call npsa from R: how-to/from-r.md
      - Upgrading: upgrading.md
  - Reference:
      - Data files: reference/data.md
      - Model files: reference/models.md
      - Models in R scripts: reference/r-scripts.md
      - Before the fit: reference/before-the-fit.md
      - Run folders: reference/run-folder.md
      - Regimens and analyses: reference/analyses.md
      - Dose advice: reference/dose.md
      - Dosing studies: reference/studies.md
      - Scripting: reference/scripting.md
      - Python API: reference/api.md
      - Commands: reference/commands.md
  - Methods:
      - Methods: methods.md
      - The smooth population: smooth-population.md
      - Patients who change: within-patients.md
      - The covariate search: covariates.md
      - Performance: performance.md
      - The paper, redrawn: paper.md
  - Help:
      - Glossary: glossary.md
      - Problems by symptom: problems.md
  - For developers:
      - Architecture: architecture.md
