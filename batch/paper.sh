#!/usr/bin/env bash
# The paper's four analyses, flat and curved on the CMB and on all data, and their Bayes factors.
# It takes the settings and the key=value arguments of grid.sh.
exec "$(dirname "${BASH_SOURCE[0]}")/grid.sh" ini/{lcdm_cmb,olcdm_cmb,lcdm_all,olcdm_all}.ini "$@"
