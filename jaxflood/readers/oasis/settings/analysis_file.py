"""What a run's copies of analysis_settings.json state."""

from collections.abc import Iterator
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from jaxflood.readers.oasis.formats import files, json_files
from jaxflood.readers.oasis.formats.json_files import JsonObject
from jaxflood.readers.oasis.reading_log import ReadingLog
from jaxflood.readers.oasis.settings.choices import PERILS, SWITCH, Statement

NAME = "analysis_settings.json"
TOP_LEVEL = ""
COMPUTATION = "computation_settings"
MODEL = "model_settings"
# For each section, the settings that Oasis reads there and their choices.
# The first to state a choice decides it.
CHOICE_OF_SETTING = {
    TOP_LEVEL: {
        "gul_threshold": "threshold",
        "peril_filter": "peril_filter",
        "pla": "pla",
        "pla_secondary_factor": "secondary_factor",
        "pla_uniform_factor": "uniform_factor",
    },
    COMPUTATION: {
        "model_custom_gulcalc": "engine",
        "gulmc": "engine",
        "kernel_alloc_rule_gul": "allocation_rule",
        "ktools_alloc_rule_gul": "allocation_rule",
        "peril_filter": "peril_filter",
        "gulmc_effective_damageability": "effective_damageability",
        "dynamic_footprint": "dynamic_footprint",
    },
    MODEL: {},
}
# Settings that label a run, choose its outputs or hardware, or were spent in making its files.
# `*` stands for any text.
HARMLESS = {
    TOP_LEVEL: f"""{COMPUTATION} {MODEL} vulnerability_adjustments version oed_version name
        description source_tag analysis_tag model_supplier_id module_supplier_id model_name_id
        model_version_id model_run_mode model_configurable model_default_samples number_of_samples
        return_periods quantiles event_ids event_ranges join_summary_info do_disaggregation
        full_correlation gul_output il_output ri_output rl_output *_summaries *_inuring_priorities
        lookup_settings correlation_settings data_settings model_custom_gulcalc_log_*""",
    COMPUTATION: """account location portfolio oed_* profile_* lookup_* keys_* exposure_* check_*
        disable_* write_* log_* verbose *_group_id_cols *_df_engine *_dir oasis_files_prefixes
        currency_conversion_json reporting_currency copy_model_data do_disaggregation
        intermediary_csv join_summary_info model_version_csv model_*_json model_py_server modelpy
        model_custom_gulcalc_log_* pre_loss_* post_file_gen_* post_analysis_* fmpy* summarypy*
        gul_random_generator gulpy_random_generator gulmc_vuln_cache_size socket_server_*
        resource_monitor_interval k*_alloc_rule_il k*_alloc_rule_ri k*_num_* k*_fifo_*
        k*_disable_guard k*_event_shuffle""",
    MODEL: """event_set event_rates_set event_occurrence_id footprint_set vulnerability_set
        hazard_case_set pla_loss_factors_set correlation_settings use_random_number_file""",
}


def read_copies(run: Path) -> dict[Path, JsonObject]:
    """The settings, by file. The copy in output/ is the one in input/ with defaults filled in."""
    copies = {}
    for folder in (run, run / "output", run / "input"):
        path = files.find(folder, NAME)
        if path:
            copies[path] = json_files.read_object(path)
    return copies


def read_statements(path: Path, content: JsonObject, log: ReadingLog) -> Iterator[Statement]:
    """What one copy states about each choice. Any setting that is not applied is logged."""
    decided = set()
    for section, choices in CHOICE_OF_SETTING.items():
        if section == TOP_LEVEL:
            settings = json_files.without_nulls(content)
        else:
            settings = json_files.section(path, content, section)
        for key in settings:
            if key not in choices and not _is_harmless(section, key):
                _log_not_applied(path, section, key, log)

        for key, choice in choices.items():
            raw = settings.get(key)
            if isinstance(raw, dict):  # as a model's own settings give it
                raw = raw.get("default", raw)
            if raw in (None, "", []) or choice in decided:
                continue
            decided.add(choice)
            yield Statement(choice, _as_in_scripts(path, key, raw), source=path, name=key)


def _as_in_scripts(path: Path, key: str, raw: Any) -> Any:
    """A setting's value as Oasis would write it in a script, so that the two can be compared."""
    if key == "gulmc":
        return "gulmc" if SWITCH.parse(raw, source=path, name=key) else "gulpy"
    if key == "peril_filter":
        return [peril.upper() for peril in PERILS.parse(raw, source=path, name=key)]
    return raw


def _is_harmless(section: str, key: str) -> bool:
    return any(fnmatchcase(key, pattern) for pattern in HARMLESS[section].split())


def _log_not_applied(path: Path, section: str, key: str, log: ReadingLog) -> None:
    reason = "jaxflood does not know it"
    for home, choices in CHOICE_OF_SETTING.items():
        if key in choices:
            place = "at the top level" if home == TOP_LEVEL else f"in {home}"
            reason = f"Oasis reads it {place}"
    name = key if section == TOP_LEVEL else f"{section}.{key}"
    log.omit(name, f"The setting {name} in {path.name} is not applied: {reason}.")
