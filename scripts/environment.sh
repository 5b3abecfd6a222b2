# Sourced by the other scripts: makes the virtual environment $VENV, and sets $python.
# $PYTHON names the interpreter to make it from: 3.11 gets PyMC 5, and 3.12 or later PyMC 6.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
VENV="${VENV:-.venv}"
python="$VENV/bin/python"
[ -x "$python" ] || "${PYTHON:-python3}" -m venv "$VENV"
