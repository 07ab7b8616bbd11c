"""The part of a shield that answers questions: from a state to its point, its cell and Γ_d."""

import hashlib
from typing import Any, NamedTuple

import numpy as np

from safe_shield.beliefs.dsaf import BeliefMap
from safe_shield.beliefs.grid import look_up
from safe_shield.core import kernels
from safe_shield.core.mapping import CustomMapping, Mapping, NetworkMapping
from safe_shield.core.rules import Rules
from safe_shield.system import System


class Landmarks(NamedTuple):
    """The embedded states, whether the nominal backup recovered, and where t-SNE put them."""

    states: np.ndarray
    recovered: np.ndarray
    points: np.ndarray


class SafetyMap:
    """Queries, by the `rules` that a subclass keeps up to date."""

    system: System
    mapping: Mapping
    beliefs: BeliefMap
    rules: Rules
    probes: np.ndarray
    state_size: int

    def safety(self, states: Any) -> Any:
        """Return Γ_d: a float for one state, or an (n,) array for (n, state size) states.

        A state that is off the grid, unlike any in the fit, or not finite gets 0.
        """
        states = np.asarray(states, np.float64)
        if states.shape == (self.state_size,):
            return self.rules.score(states.copy())  # Contiguous and writable, as the kernel wants it.
        rules = self.rules
        return self._look_up(rules.mapping, rules.table, states)

    def score(self, state: Any) -> float:
        """Return Γ_d of exactly one state."""
        if np.shape(state) != (self.state_size,):
            raise ValueError(f"a state must have shape ({self.state_size},), got {np.shape(state)}")
        return self.safety(state)

    def watch(self, state: Any) -> float:
        """`score`, but -1 where the system's `failed` holds."""
        self.score(state)
        return self.rules.watch(np.array(state, np.float64))

    def project(self, states: Any) -> np.ndarray:
        """Ψ: map (n, state size) states to (n, dimensions) points, which are NaN if unknown."""
        return self._project(self.mapping, states)

    def _project(self, mapping: Mapping, states: Any) -> np.ndarray:
        states = np.asarray(states, np.float64, "C")
        if states.ndim != 2 or states.shape[1] != self.state_size:
            raise ValueError(
                f"states must have shape ({self.state_size},) or (n, {self.state_size}), got "
                f"{states.shape}; the shield reads the state, not the agent's observation"
            )
        finite = np.isfinite(states).all(axis=1)
        points = np.full((len(states), self.beliefs.grid.dimensions), np.nan)
        if finite.any():
            points[finite] = mapping(self.system, states[finite])
        return points

    def locate(self, states: Any) -> np.ndarray:
        """L: give each of (n, state size) states its flat cell index, or -1 if it has none."""
        return self.beliefs.grid.locate(self.project(states))

    @property
    def fitted_mapping(self) -> Mapping:
        """The mapping as the fit left it."""
        return self.mapping

    @property
    def fingerprint(self) -> str:
        """Equal for shields of one fit: a shield, its copies, and its saved file."""
        mapping = self.fitted_mapping
        numbers = self.project(self.probes) if isinstance(mapping, CustomMapping) else mapping.packed
        grid = self.beliefs.grid
        shape = np.array([*grid.shape, grid.extent], np.float64)
        return hashlib.sha256(shape.tobytes() + numbers.tobytes()).hexdigest()

    def _look_up(self, mapping: Mapping, table: np.ndarray, states: np.ndarray) -> np.ndarray:
        return look_up(table, self.beliefs.grid.locate(self._project(mapping, states)))

    def _scorers(self, table: np.ndarray) -> dict[str, Any]:
        """Return the `score` and `watch` of `Rules` for a table."""
        grid, mapping, system = self.beliefs.grid, self.mapping, self.system
        if isinstance(mapping, NetworkMapping):
            parts = (mapping.packed, table, grid.cells, grid.extent, system.features)
            return {"score": kernels.scorer(*parts), "watch": kernels.scorer(*parts, system.failed)}

        def score(state: np.ndarray) -> float:
            return float(self._look_up(mapping, table, state[None])[0])

        return {
            "score": score,
            "watch": lambda x: kernels.FAILED if system.has_failed(x, False) else score(x),
        }
