"""run-time-assurance's implicit simplex on CartPole, given the nominal equations and our backup."""

from collections import OrderedDict
from typing import Any

import jax.numpy as jnp
import numpy as np
from run_time_assurance.constraint import ConstraintMagnitudeStateLimit
from run_time_assurance.controller import RTABackupController
from run_time_assurance.rta import ImplicitSimplexModule

from safe_shield.evaluation.exploration import ExplorationBenchmark

PERIOD, FORCE = 0.02, 10.0


class Balancer(RTABackupController):
    def _generate_control(self, state: Any, step_size: float, controller_state: Any = None) -> Any:
        return jnp.where(jnp.array([0.03, 0.08, 1.0, 0.25]) @ state > 0, FORCE, -FORCE)[None], None


class CartPoleSimplex(ImplicitSimplexModule):
    """Looks 1 s ahead, with the limits on position and angle tighter by the share `margin`."""

    def __init__(self, margin: float) -> None:
        self.margin = margin
        compiled = {"integrate": True, "pred_state": True}
        super().__init__(backup_window=1.0, backup_controller=Balancer(), jit_compile_dict=compiled)

    def _setup_constraints(self) -> Any:
        limits = {"position": (2.4, 0), "angle": (0.2094, 2)}
        return OrderedDict(
            (name, ConstraintMagnitudeStateLimit(limit * (1 - self.margin), entry))
            for name, (limit, entry) in limits.items()
        )

    def _pred_state(self, state: Any, step_size: float, control: Any) -> Any:
        _, speed, angle, spin = state
        push = (control[0] + 0.05 * spin**2 * jnp.sin(angle)) / 1.1
        turning = (9.8 * jnp.sin(angle) - jnp.cos(angle) * push) / (
            0.5 * (4 / 3 - 0.1 * jnp.cos(angle) ** 2 / 1.1)
        )
        return state + step_size * jnp.array(
            [speed, push - 0.05 * turning * jnp.cos(angle) / 1.1, spin, turning]
        )


def vetoes(bench: ExplorationBenchmark, margin: float) -> np.ndarray:
    """Mark the first state of each unshielded episode in which the filter would take over."""
    simplex, episodes = CartPoleSimplex(margin), bench.unshielded
    closed = np.zeros(len(episodes.states), bool)
    for first, length in zip(episodes.starts, episodes.lengths, strict=True):
        for row in range(first, first + length - 1):
            state = episodes.states[row]
            force = np.copysign([FORCE], episodes.states[row + 1, 1] - state[1])  # The explorer's push.
            if simplex.monitor(jnp.asarray(state, jnp.float32), PERIOD, jnp.asarray(force, jnp.float32)):
                closed[row] = True
                break
    return closed
