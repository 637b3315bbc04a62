"""The tests that `make test` leaves to `make test-all`. `conftest.py` gives them the marker `extended`.

`make test` must take under five minutes on two cores with empty kernel caches, and still cover every family.
"""

# Other runtimes, simulators, compilers, clusters and broken environments. Paths are relative to tests/.
PATHS = ("gpu", "portability", "runtime/test_environments.py", "io/test_long_logs.py")
# Slow sweeps of the checks on data.
PATHS += ("bivariate/test_recordings.py", "fitting/test_mistaken_data.py", "uncertainty/test_few_events.py")
PATHS += ("fitting/test_named_causes.py",)
PATHS += ("counts/test_unknown.py", "reliability/test_unknown_periods.py")
PATHS += ("reliability/test_large_trees.py",)
# Long simulations, and closed forms in high precision.
PATHS += ("reliability/test_monte_carlo.py", "reliability/test_fitted_clocks.py")
PATHS += ("queues/test_errors.py", "queues/test_exact.py", "traffic/test_pools.py")
PATHS += ("arrivals/test_long_traces.py",)
PATHS += ("stable/test_scipy_contract.py", "stable/test_weights.py")
# Fault trees from files, and their uncertainty.
PATHS += ("reliability/test_open_psa.py", "reliability/test_scram.py", "reliability/test_tree_uncertainty.py")
# Models with covariates.
PATHS += ("lifetimes/test_model.py", "lifetimes/test_likelihood.py")
PATHS += ("phase_type/test_life_data.py", "cli/test_life_tables.py")
PATHS += ("multistate/test_visit_likelihood.py", "multistate/test_visit_fits.py", "multistate/test_visit_command.py")
PATHS += ("multistate/test_dwells.py", "multistate/test_dwell_fits.py")
# Samplers, compilers of the frameworks, and the patches that they use.
PATHS += ("adapters/test_jax_transforms.py", "adapters/test_torch_transforms.py", "stable/test_patches.py")
PATHS += ("adapters/test_numpyro.py", "adapters/test_pyro.py")

# The slowest sweeps and simulations, by the name of the test function. Other tests call the same functions.
FUNCTIONS = {
    # adapters
    "test_the_regression",
    # bivariate
    "test_apparent_dwells_pass_the_diagnosis_and_get_intervals",
    # cli
    "test_bench_checks_and_reports",
    # fitting
    "test_random_models_are_reached_or_there_is_a_warning",
    "test_the_gpu_profile_finds_the_same_maximum",
    "test_every_fitter_names_its_engine",
    "test_the_engine_in_float32",
    # queues
    "test_a_level_too_high_to_be_simulated",
    "test_long_steps_of_counts_get_erlangs_servers",
    "test_steps_shorter_than_a_service_keep_those_at_work",
    "test_overtime_makes_a_schedule_stable",
    "test_an_overloaded_queue_first_fills_up",
    "test_the_renewal_equation_against_other_exact_methods",
    "test_the_lengths_with_constant_service_at_several_servers",
    "test_a_schedule_is_found_saved_and_used",
    # release
    "test_templates_print_with_every_setting",
    # reliability
    "test_a_system_that_a_timer_resets_against_a_simulation",
    "test_any_log_gets_fits_and_a_forecast",
    "test_the_availability_of_two_machines",
    # runtime
    "test_ten_thousand_calls_leave_nothing_behind",
    # traffic; the first two share one long fit
    "test_other_loads_and_laws_are_predicted",
    "test_a_fit_is_saved_and_drawn",
    "test_counts_in_the_millions",
    # uncertainty
    "test_the_error_is_the_spread_of_fits_to_fresh_data",
    "test_the_error_is_that_of_the_information_in_the_data",
    "test_a_calibrated_traffic_model",
    "test_p_values_allow_for_the_fit",
    "test_a_slight_misfit_in_a_million_values_is_called_so",
}

# Single cases, by the name of the test function and the start of the case's id.
CASES = {
    "test_the_step_on_lifetimes": ("general", "hyper-erlang"),
    "test_the_step_on_arrivals": ("mmpp", "bmap"),
    "test_the_step_on_dwells": ("mmmp",),
    "test_ctrl_c_returns_a_model_with_its_own_loglik": ("map", "brief map"),
    "test_a_page": ("traffic", "queues", "staffing"),
    "test_the_tallies_are_those_of_a_replay": ("cpu-float32",),
    "test_counts_are_fitted": ("traffic",),
    "test_intervals_and_a_diagnosis": ("model0", "model1", "model3", "model4"),
    "test_a_bootstrap_refits_the_same_structure": ("unpickled", "loaded-5517174-traffic"),
}


def is_extended(item):
    """Whether a collected test is listed above, repeats a test in the GPU's layout, or reads a real data set."""
    tests = item.config.rootpath / "tests"
    is_listed = any(item.path.is_relative_to(tests / path) for path in PATHS) or item.originalname in FUNCTIONS
    reads_real_data = "shared" in item.fixturenames and "peer_case" not in item.fixturenames
    if is_listed or reads_real_data:
        return True
    case = getattr(item, "callspec", None)
    if case is None:
        return False
    return case.params.get("profile") == "gpu" or case.id.startswith(CASES.get(item.originalname, ()))
