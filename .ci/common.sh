# Shared by the checks of other platforms and versions. They keep what they download in $NPSA_CI_WORK.
WORK=${NPSA_CI_WORK:-${TMPDIR:-/tmp}/npsa-ci}
TOOLS=$WORK/tools/bin
if [ ! -x "$TOOLS/uv" ]; then
    python3 -m venv "$WORK/tools"
    "$TOOLS/pip" install --quiet uv
fi

# The versions that an install would choose on another platform. pip cannot tell, because even with --platform it
# judges a requirement's conditions by the machine that it runs on.
requirements_for() {
    "$TOOLS/uv" pip compile --quiet --no-header --no-annotate --only-binary :all: \
        --python-platform "$1" --python-version "$2" pyproject.toml
}
