"""The names of work folders before steps had versions."""

import hashlib
import json
from pathlib import Path

from aiida_dfpt_krylov.engine.pseudos import is_gth_name
from aiida_dfpt_krylov.job.tasks.step import Step


def folder_without_version(step: Step, root: Path) -> Path:
    """Where such a release kept this step. Its checkpoint is still a good start."""
    limits = {"scf": {"max_iterations"}, "response": {"max_iterations"}, "own_settings": {"max_steps"}}
    keys = step.request.model_dump(mode="json", exclude={"resources": True, **limits})
    keys["model"]["pseudos"] = {
        element: source if is_gth_name(source) else hashlib.sha256(Path(source).read_bytes()).hexdigest()
        for element, source in step.request.model.pseudos.items()
    }
    return root / f"{step.name}-{hashlib.sha256(json.dumps(['1', keys], sort_keys=True).encode()).hexdigest()[:12]}"
