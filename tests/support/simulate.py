"""Simulations in the test's own process."""

from stagewise.compute.simulation import simulation_result, to_simulation
from stagewise.schemas.simulation import SimulationRequest
from stagewise.settings import Limits


def prepared(body, runs=100, seed=1):
    request = SimulationRequest.model_validate({"runs": runs, "seed": seed} | body)
    return request, to_simulation(request, Limits())


def simulate(body, runs, seed=1, threads=None):
    simulation = prepared(body, runs, seed)[1]
    return simulation_result(simulation, simulation.run(threads))
