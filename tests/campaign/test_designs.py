"""Campaigns for the cheapest design, against closed forms."""

import json
import signal

import numpy as np
import pytest
from campaign.harness import JOB, answer, wait_for, with_model
from scipy import stats

import pfgp_hpc
from pfgp_hpc.errors import InputError
from pfgp_hpc.job import Job
from pfgp_hpc.report.check import describe_job
from pfgp_hpc.report.progress import Progress
from pfgp_hpc.tables import read_runs

TARGET = 1e-3
INPUTS = {
    "width": {"value": "width"},
    "depth": {"distribution": "lognormal", "mean": "size", "cov": 0.03},
    "load": {"distribution": "lognormal", "mean": 100, "cov": 0.2},
}
DESIGN = {
    "variables": {"width": [1, 6], "size": [2, 12]},
    "cost": "width * size",
    "constraints": ["size <= 3 * width"],
}
CHECKS = [{"name": "a", "above": 1, "target": 0.1}, {"name": "b", "above": 2}]
DEPTH, LOAD = np.log1p(0.03**2), np.log1p(0.2**2)


def stress(width, depth, load):
    return load / (width * depth**2)


def truth(width, size):
    mean = np.log(100 / (width * size**2)) - LOAD / 2 + DEPTH
    return stats.norm(mean, (LOAD + 4 * DEPTH) ** 0.5).sf(0)


def least_cost(target=TARGET):
    modulus = 100 * np.exp(DEPTH - LOAD / 2 + stats.norm.isf(target) * (LOAD + 4 * DEPTH) ** 0.5)
    return 3 * (modulus / 9) ** (2 / 3)


def tables_with(design=(), **tables):
    usual = {"sampling": {"batch": 8}, "stop": {"target": TARGET}, "failure": {"above": 1}}
    return {k: v for k, v in (usual | tables).items() if v} | {"design": DESIGN | dict(design)}


def estimate(design=(), *, function=stress, inputs=INPUTS, path=None, **tables):
    return pfgp_hpc.estimate(function, inputs, path=path, settings=tables_with(design, **tables))


def job_with(design=(), *, inputs=INPUTS, **tables):
    named = [{"name": name} | table for name, table in inputs.items()]
    return Job.from_dict(tables_with(design, **tables) | {"inputs": named})


def assert_is_the_cheapest(result, target=TARGET):
    design = result.design
    assert (result.stop_reason, result.verdict) == ("target", "meets")
    assert truth(**design.values) <= target
    assert design.least_cost <= least_cost(target) <= design.cost <= 1.01 * design.least_cost


@pytest.fixture(scope="module")
def sized(tmp_path_factory):
    return estimate(path=tmp_path_factory.mktemp("sized") / "c.h5")


def test_the_design_meets_its_target_and_the_bound_holds(sized):
    assert_is_the_cheapest(sized)
    width, size = sized.design.values.values()
    assert size <= 3 * width and sized.design.cost == width * size
    assert sized.estimate == pytest.approx(truth(width, size), rel=0.03)
    assert sized.design.active == ["output 0 is above 1", "size <= 3 * width"]
    assert sized.evaluations <= 64


def test_the_design_has_had_its_own_draws_and_exploration(sized):
    is_own = sized.inputs[:, 0] == sized.design.values["width"]
    assert is_own.sum() >= 16
    assert sized.detectable_anywhere == pytest.approx(1 - 0.05 ** (1 / 8), abs=0.05)
    assert sized.detectable < TARGET / 10


def test_the_answer_is_in_the_json_the_words_and_the_history(sized):
    design = sized.design
    assert json.loads(json.dumps(sized.to_dict()))["design"] == vars(design)
    words = " ".join(str(sized).split())
    assert f"The cheapest design found is width = {design.values['width']}," in words
    assert float(words.split("costs less than ")[1].split()[0]) <= design.least_cost
    assert sized.history[-1][["cost", "least_cost"]].item() == (design.cost, design.least_cost)
    assert "and none below" in Progress()._line(sized._record, sized.evaluations, None)


@pytest.mark.slow
def test_other_targets_and_other_designs_are_predicted(sized):
    assert [each.factor for each in sized.trade_off] == [100, 10, 1, 0.1, 0.01]
    for each in sized.trade_off:
        assert each.least_cost <= least_cost(each.factor * TARGET) <= each.sure_cost
        assert each.cost == pytest.approx(least_cost(each.factor * TARGET), rel=0.003)
    (other,) = sized.at_design({"width": 3, "size": 7}).values()
    assert other.lower <= truth(3, 7) <= other.upper < 1.3 * other.lower
    with pytest.raises(InputError, match="from 1 to 6, not 7"):
        sized.at_design({"width": 7})


def test_an_audit_and_the_design_point_are_of_the_design(sized, tmp_path):
    (tmp_path / "c.h5").write_bytes(sized._record.path.read_bytes())
    again = estimate(path=tmp_path / "c.h5")
    assert answer(again) == answer(sized)
    again.audit(64)
    assert (again.inputs[-64:, 0] == sized.design.values["width"]).all()
    assert again.audit.lower <= truth(**sized.design.values) <= again.audit.upper
    assert again.verdict == "meets"
    ((point,),) = again.design_points.values()
    assert point.beta == pytest.approx(again.reliability_index, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "target"),
    [({}, 1e-5), ({"variables": {"width": [2, 4], "size": [2, 20]}}, TARGET)],
)
def test_another_target_or_other_bounds_keep_the_runs(sized, tmp_path, design, target):
    (tmp_path / "c.h5").write_bytes(sized._record.path.read_bytes())
    again = estimate(design, path=tmp_path / "c.h5", stop={"target": target})
    assert_is_the_cheapest(again, target)
    assert (again.inputs[: sized.evaluations] == sized.inputs).all()
    assert again.evaluations < 2 * sized.evaluations


@pytest.mark.slow
def test_a_campaign_on_one_design_goes_on_to_the_cheapest(tmp_path):
    inputs = INPUTS | {"width": 3.0, "depth": INPUTS["depth"] | {"mean": 6}}
    first = pfgp_hpc.estimate(
        stress, inputs, above=1, path=tmp_path / "c.h5", settings={"stop": {"target": TARGET}}
    )
    assert (first.verdict, first.design) == ("exceeds", None)
    second = estimate(inputs=INPUTS | {"width": 3.0}, path=tmp_path / "c.h5")
    assert_is_the_cheapest(second)
    assert (second.inputs[: first.evaluations] == first.inputs).all()


def test_a_campaign_that_is_cut_short_gives_no_verdict_and_goes_on_to_the_same(sized, tmp_path):
    short = estimate(path=tmp_path / "c.h5", stop={"target": TARGET, "max_evaluations": 24})
    assert (short.stop_reason, short.verdict) == ("budget", None)
    assert "NOT yet confirmed" in " ".join(str(short).split())
    again = estimate(path=tmp_path / "c.h5")
    assert (answer(again), again.design) == (answer(sized), sized.design)


@pytest.mark.slow
def test_if_no_design_will_do_it_says_so_and_gives_the_safest(tmp_path):
    result = estimate({"variables": {"width": [1, 3], "size": [2, 7]}})
    assert (result.verdict, result.design.least_cost) == ("exceeds", None)
    assert result.design.values == {"width": 3, "size": 7}
    assert result.lower <= truth(3, 7) <= result.upper
    assert str(result).startswith("NO design within the bounds meets the target. The safest is")
    page = result.report(tmp_path / "page.html").read_text(encoding="utf-8")
    assert "safest design" in page and 'id="figure-costs"' not in page


@pytest.mark.slow
def test_the_model_is_given_only_sizes_that_are_in_the_catalogue():
    widths = [1.1, 2.3, 2.9, 3.3, 4.7]
    result = estimate({"variables": {"width": {"values": widths}, "size": [2, 12]}})
    assert set(result.inputs[:, 0]) <= set(widths)
    assert result.design.active == ["output 0 is above 1", "size <= 3 * width"]
    size = (least_cost() ** 1.5 * 3**0.5 / 2.9) ** 0.5
    assert result.design.values["width"] == 2.9 and truth(**result.design.values) <= TARGET
    assert result.design.least_cost <= 2.9 * size <= result.design.cost <= 1.01 * 2.9 * size


@pytest.mark.slow
def test_each_check_has_its_own_target_and_a_vector_is_learnt_by_its_elements():
    def both(width, depth, load):
        return [*stress(width, depth, load) * np.linspace(0.2, 1, 9), load / depth**3, width]

    checks = [
        {"name": "stress", "above": 1},
        {"name": "sag", "above": 0.9, "target": 0.05},
    ]
    model = {"outputs": ["stress[9]", "sag", "width_again"]}
    result = estimate(function=both, failure=None, checks=checks, model=model)
    assert_is_the_cheapest(result)
    assert [(each.target, each.verdict) for each in result.checks] == [
        (TARGET, "meets"),
        (0.05, "meets"),
    ]


@pytest.mark.slow
def test_a_model_that_crashes_where_it_is_far_too_weak_still_gets_its_design():
    def fragile(width, depth, load):
        if stress(width, depth, load) > 3:
            raise ArithmeticError("diverged")
        return stress(width, depth, load)

    result = estimate(function=fragile, model={"retries": 0})
    assert result.failed
    assert_is_the_cheapest(result)


@pytest.mark.slow
def test_a_cheaper_level_and_async_workers_give_the_same_design():
    def coarse(width, depth, load):
        return 0.9 * stress(width, depth, load) ** 1.05

    settings = tables_with(model={"cheaper": [{"function": coarse, "cost": 0.02}]})
    settings["sampling"] = {"mode": "async"}
    result = pfgp_hpc.estimate(stress, INPUTS, workers=4, settings=settings)
    assert result.cheaper[0].evaluations
    assert_is_the_cheapest(result)


@pytest.mark.slow
def test_a_killed_campaign_resumes_to_the_same_design(site):
    text = JOB.replace("mean = 0", 'mean = "d"', 1).replace("abs_tol = 0.1", "target = 0.01")
    site.job.write_text(text + '[design]\nvariables = { d = [-6, 1] }\ncost = "-d"\n')
    unbroken = site.run("--output", "unbroken.h5")
    site.pfgp("report", "unbroken.h5", "--figures", "parts", "--format", "csv")
    assert (
        (site.folder / "parts/design.csv")
        .read_text()
        .endswith(f"{unbroken['design']['values']['d']}\n")
    )
    assert (site.folder / "parts/figure-feasible-region.csv").exists()
    least = 2**0.5 * stats.norm.isf(0.01) - 1
    assert unbroken["design"]["least_cost"] <= least <= unbroken["design"]["cost"]
    for further in (20, 10):
        site.hold(calls := len(site.calls) + further)
        with site.start("run", "job.toml") as process:
            wait_for(lambda calls=calls: len(site.calls) >= calls, process)
            process.send_signal(signal.SIGKILL)
            process.wait()
        site.release()
    resumed = site.run()
    for key in ("design", "estimate", "lower", "upper", "evaluations", "verdict"):
        assert resumed[key] == unbroken[key]


def test_the_command_refuses_a_cost_that_is_no_number(site):
    text = JOB.replace("mean = 0", 'mean = "d"', 1).replace("abs_tol = 0.1", "target = 0.01")
    site.job.write_text(text + '[design]\nvariables = { d = [-6, 1] }\ncost = "log(d)"\n')
    assert "design: the cost is not a number at d = " in site.pfgp("run", "job.toml", code=2).stderr
    assert not site.calls


def test_past_runs_of_any_design_are_read_but_must_say_which(tmp_path):
    table = tmp_path / "runs.csv"
    table.write_text("width,depth,load,output\n2,5,90,1.8\n4.5,9,120,0.33\n")
    assert read_runs(table, job_with()).input[:, 0].tolist() == [2, 4.5]
    table.write_text("depth,load,output\n5,90,1.8\n9,120,0.33\n")
    with pytest.raises(InputError, match="no column for the input 'width'"):
        read_runs(table, job_with())


def test_a_check_moves_the_variables_and_a_template_must_resolve_them(site):
    (site.folder / "in.template").write_text("{{x:.1f}} {{y}}")
    command = ["pfgp", "serve", "--template", "in.template", "--", "echo", "3"]
    text = with_model(f"command = {json.dumps(command)}\n").replace("abs_tol = 0.1", "target = 0.1")
    text = text.replace('distribution = "normal"\nmean = 0\nstd = 1', 'value = "d"', 1)
    site.job.write_text(text + '[design]\nvariables = { d = [1, 5] }\ncost = "d"\n')
    assert "Allow it more digits" in site.pfgp("check", "job.toml", code=2).stderr
    (site.folder / "in.template").write_text("{{x}} {{y}}")
    assert "Moving 'y', 'x' had no effect" in site.pfgp("check", "job.toml").stdout


def test_a_target_that_applies_to_no_check_is_pointed_out():
    assert not job_with(failure=None, checks=CHECKS).output_warnings()
    (warning,) = job_with(failure=None, checks=CHECKS[:1]).output_warnings()
    assert "applies to no check" in warning


def test_a_size_that_is_far_safer_than_its_target_has_a_design_point_and_a_reason():
    inputs = {"area": {"value": "area"}, "force": (force := stats.gumbel_r(100, 15))}
    design = {"variables": {"area": {"values": [1, 1.5, 2, 2.7, 3.5, 5]}}, "cost": "area"}
    settings = {"design": design, "stop": {"target": 1e-5}}
    result = pfgp_hpc.estimate(lambda x: x[1] / x[0], inputs, above=100, settings=settings)
    assert (result.design.cost, result.design.least_cost) == (3.5, 3.5)
    assert result.design.active == ["output 0 is above 100"]
    ((point,),) = result.design_points.values()
    assert point.beta == pytest.approx(stats.norm.isf(force.sf(350)), abs=0.02)


@pytest.mark.slow
def test_a_tuned_design_is_found_among_cheaper_ones_that_all_seem_to_fail():
    def tuned(width, depth, load):
        relief = 0.8 * np.exp(-((width - 2) ** 2 + (depth - 4.5) ** 2 / 4) / 0.4)
        return stress(width, depth, load) * (1 - relief) * 0.7

    result = estimate(function=tuned, inputs=INPUTS | {"depth": {"value": "size"}})
    width, size = result.design.values.values()
    assert result.verdict == "meets" and result.design.cost < 10
    assert tuned(width, size, 100 * np.exp(stats.norm.isf(TARGET) * LOAD**0.5 - LOAD / 2)) <= 1


def test_a_job_is_echoed_with_its_variables():
    words = " ".join(describe_job(job_with()).split())
    assert "Shown for width = 3.5, size = 7" in words
    assert "Variable size, from 2 to 12 Cost width * size, to within 1% of the least" in words


def test_constraints_that_leave_a_sliver_still_leave_designs():
    names = "abcdefgh"
    inputs = {name: {"value": name} for name in names} | {"load": INPUTS["load"]}
    design = {"variables": dict.fromkeys(names, (0, 1)), "cost": "a"}
    designs = job_with(design | {"constraints": " <= ".join(names)}, inputs=inputs).designs
    found = designs.spread(np.random.default_rng(0).random((50, 8)))
    assert (np.diff(found) >= 0).all() and len(np.unique(found, axis=0)) == 50


def test_a_designs_points_are_the_same_inputs_in_the_joint_space():
    inputs = INPUTS | {
        "area": {"value": "width * depth"},
        "gust": {"distribution": "gumbel", "mean": "load / width", "cov": 0.1},
        "bounded": {"distribution": "uniform", "lower": "size - 1", "upper": "size"},
    }
    designs = job_with(inputs=inputs).designs
    points = 1.5 * np.random.default_rng(0).standard_normal((100, designs.dimension))
    space, frame = designs.at(np.array([2.5, 6.0]))
    placed = frame.place(points)
    assert designs.joint.to_physical(placed) == pytest.approx(space.to_physical(points))
    assert frame.own(placed, exactly=True) == pytest.approx(points, abs=1e-5)
    assert not designs.at(np.array([3.0, 6.0]))[1].holds(placed).any()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"cost": "sqrt(width - 2)"}, "the cost is not a number at width = 1, size = 2"),
        ({"cost": "1 / (width - 1)"}, "the cost is not a number at width = 1,"),
        ({"cost": "width * load"}, "'load' is neither a variable nor a plain constant"),
        ({"cost": "widht"}, "Did you mean 'width'"),
        ({"cost": "size + 5 * (width > 2)"}, "it compares or rounds 'width'"),
        ({"constraints": "ceil(size) <= 9"}, "it compares or rounds 'size'"),
        ({"constraints": "stress <= 1"}, "A limit on an output belongs in [failure]"),
        ({"cost": 12}, "must be a formula of the variables"),
        ({"variables": DESIGN["variables"] | {"h": [1, 2]}}, "no input uses the variable 'h'"),
        ({"variables": {"width": [6, 1]}}, "the bounds of 'width' must rise"),
        ({"variables": {"width": [1, 2, 3]}}, "the sizes of a catalogue as { values"),
        ({"variables": {"width": {"values": [2, 2]}}}, "at least two different sizes"),
        ({"variables": {"width": [1, 6], "size": [0, 9]}}, "size = 0"),
        ({"constraints": ["size - width"]}, "must compare with <= or >="),
        ({"constraints": ["size == width"]}, "give both inputs one variable"),
        ({"constraints": ["size >= 20 * width"]}, "no design within the bounds keeps"),
        ({"constraints": ["log(size - 3) > 0"]}, "is not a number at"),
        ({"cost_tol": 2}, "write 2% as 0.02"),
    ],
)
def test_a_faulty_design_is_refused(change, words):
    with pytest.raises(InputError) as refusal:
        job_with(change)
    assert words in str(refusal.value)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"stop": None}, "it needs a target"),
        ({"stop": None, "failure": None, "checks": CHECKS}, "it needs a target"),
        ({"curve": {"values": [1, 2]}}, "does not go with [curve]"),
        ({"life": {"periods": 5}}, "does not go with [life]"),
        ({"observations": [{"output": "load", "below": 90}]}, "does not go with [[obs"),
        ({"model": {"stochastic": True}}, "only with a deterministic one"),
        ({"sampling": {"method": "qmc"}}, "Leave sampling.method out"),
        ({"inputs": INPUTS | {"size": INPUTS["load"]}}, "formula of 'depth' is ambiguous"),
        (
            {"inputs": INPUTS | {"n": {"distribution": "poisson", "mu": "size"}}},
            "only a continuous",
        ),
    ],
)
def test_what_does_not_go_with_a_design_is_refused(tables, words):
    with pytest.raises(InputError) as refusal:
        job_with(**tables)
    assert words in str(refusal.value)
