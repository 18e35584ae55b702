"""List the installed PseudoDojo files that have a ghost state within 100 Ha. It fails if `has_ghost` says otherwise.

Run it after a table is added to dojo.csv. It takes two minutes.
"""

import sys

from aiida_dfpt_krylov.engine.pseudos import load_pseudopotential
from aiida_dfpt_krylov.engine.pseudos.ghosts import ghost_state
from aiida_dfpt_krylov.job.pseudos import dojo

disagreements = 0
for file in filter(dojo.DojoFile.is_installed, dojo.catalogue()):
    ghost = ghost_state(load_pseudopotential(file.element, dojo.installed_path(file)), 100)
    if ghost or file.has_ghost:
        print(f"{file.table_name}, {file.name}: {ghost}")
        disagreements += bool(ghost) != file.has_ghost
sys.exit(disagreements > 0)
