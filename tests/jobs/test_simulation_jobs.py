from functools import cache

from tests.support.process import STAGEWISE, wait_for
from tests.support.scenarios import RULE, scenario
from tests.support.service import Service, ok, refused
from tests.support.simulate import as_a_job

LONG = scenario() | {"rule": RULE, "runs": 50_000, "seed": 7}
QUICK_FAILOVER = {"worker_timeout_seconds": 3}


@cache
def undisturbed():
    return as_a_job(LONG)


def submit(client, body=LONG):
    return "/v1/simulations/" + ok(client.post("/v1/simulations", json=body), 202)["id"]


def wait(client, path, condition):
    return wait_for(lambda: job if condition(job := ok(client.get(path))) else None, 120)


def ended(job):
    return job["status"] not in ("queued", "running")


def test_kill_nine_in_mid_run_and_restart(start, database_url):
    first = start(database_url=database_url, **QUICK_FAILOVER)
    path = submit(first.admin)
    seen = wait(first.admin, path, lambda job: job["progress"] > 0)
    first.kill()
    assert (seen["status"], seen["result"]) == ("running", None)
    second = start(database_url=database_url, **QUICK_FAILOVER)
    assert wait(second.admin, path, ended)["result"] == undisturbed()
    assert "chunk finished" in second.log.read_text()


def test_one_of_two_workers_is_killed_for_good(start, postgresql_url):
    workers = [
        start(command=(*STAGEWISE, "worker"), database_url=postgresql_url, **QUICK_FAILOVER) for _ in range(2)
    ]
    for worker in workers:
        worker.printed("(jobs started)")
    with Service(postgresql_url) as service:
        path = submit(service.sponsor)
        workers[0].printed("(chunk finished)")
        workers[0].kill()
        assert not ended(ok(service.sponsor.get(path)))
        assert wait(service.sponsor, path, ended)["result"] == undisturbed()


def test_cancel_frees_the_workers_and_the_api_answers_meanwhile(start):
    server = start()
    path = submit(server.sponsor, LONG | {"runs": 1_000_000})
    wait(server.sponsor, path, lambda job: job["progress"] > 0)
    ok(server.sponsor.post("/v1/boundaries", json={}))
    # A small simulation overtakes the large one.
    assert wait(server.sponsor, submit(server.sponsor, LONG | {"runs": 10}), ended)["status"] == "done"
    assert ok(server.sponsor.delete(path))["status"] == "cancelled"
    assert wait(server.sponsor, submit(server.sponsor, LONG | {"runs": 10}), ended)["status"] == "done"
    assert (ok(server.sponsor.get(path))["status"], ok(server.sponsor.get(path))["result"]) == (
        "cancelled",
        None,
    )
    server.stop()
    assert server.process.returncode == 0


def test_a_simulation_belongs_to_its_key_which_cannot_queue_without_bound(database_url):
    with Service(database_url, max_queued_simulations=2) as service:
        first, _ = submit(service.sponsor), submit(service.sponsor)
        response = service.sponsor.post("/v1/simulations", json=LONG)
        refused(response, 429, "too-many-simulations")
        assert response.headers["retry-after"]
        submit(service.statistician)
        refused(service.statistician.get(first), 404)
        assert len(ok(service.statistician.get("/v1/simulations"))["items"]) == 1
        refused(service.statistician.delete(first), 404)
        ok(service.sponsor.delete(first))
        submit(service.sponsor)


def test_one_trial_can_be_downloaded_and_analysed(stateless):
    path = submit(stateless)
    trial = ok(stateless.get(f"{path}/trials/50000"))
    assert len(ok(stateless.post("/v1/analyses", json=trial))["stages"]) == len(trial["cutoffs"])
    refused(stateless.get(f"{path}/trials/50001"), 404)
