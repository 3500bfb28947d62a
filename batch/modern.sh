#!/usr/bin/env bash
# LCDM against curvature, neutrino mass and evolving dark energy, on Planck 2018, DESI DR2 and Union3.
# It takes the settings and the key=value arguments of grid.sh.
exec "$(dirname "${BASH_SOURCE[0]}")/grid.sh" ini/modern_{lcdm,olcdm,mnu,w0wa}.ini "$@"
