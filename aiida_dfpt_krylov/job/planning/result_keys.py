"""Every key of a result, gathered from the tasks that declare them."""

from aiida_dfpt_krylov.job.results.groups import ACCURACY, EVERY_RESPONSE, EVERY_TASK, SWEEP
from aiida_dfpt_krylov.job.results.quantities import QuantityGroup, by_key
from aiida_dfpt_krylov.job.tasks import TASKS

_OF_TASKS = (group for task in TASKS.values() for group in task.declared(QuantityGroup))
GROUPS = tuple(dict.fromkeys((EVERY_TASK, EVERY_RESPONSE, *_OF_TASKS, ACCURACY, SWEEP)))
QUANTITIES = by_key(GROUPS)
RESULT_KEYS = {group.title: {quantity.key: quantity.meaning for quantity in group.quantities} for group in GROUPS}
