"""`configure` and the disk cache, as fresh processes meet them."""

import os
import subprocess
import sys

import jax
import pytest

from rotjax._compiler import settings, store

OLD_JAX = jax.__version_info__ < (0, 11)
INTEGRATE = """
import jax, numpy as np, rotjax as rj
rj.configure()
traced = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, fun_name="", **_: traced.append("_chunk" in fun_name)
)
track = rj.integrate_gyro(rj.identity(), np.tile([0, 0, 0.5], ({rows}, 1)), 1 / {rows})
assert abs(np.asarray(track.params)[-1, 3] - np.sin(0.25)) < 1e-5
print("compiled" if any(traced) else "loaded")
"""


def start(script, home, **variables):
    environment = os.environ | {"XDG_CACHE_HOME": str(home), "XLA_FLAGS": ""} | variables
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", script]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


def printed(process):
    output, _ = process.communicate()
    assert process.returncode == 0
    return output.strip()


def test_a_second_process_loads_the_program_for_any_length(tmp_path):
    assert printed(start(INTEGRATE.format(rows=10), tmp_path)) == "compiled"
    assert printed(start(INTEGRATE.format(rows=5000), tmp_path)) == "loaded"
    assert (tmp_path / "rotjax").stat().st_mode & 0o777 == 0o700


@pytest.mark.slow
def test_a_shared_damaged_or_unusable_cache_costs_time_only(tmp_path):
    script = INTEGRATE.format(rows=10)
    cache_all = {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}

    def run(home=tmp_path):
        return printed(start(script, home, **cache_all))

    assert "compiled" in [printed(x) for x in [start(script, tmp_path, **cache_all) for _ in "ab"]]
    assert run() == "loaded"
    for pattern in ("*.program", "*"):  # with JAX's own cache whole, and then damaged too
        for path in filter(os.path.isfile, (tmp_path / "rotjax").rglob(pattern)):
            path.write_bytes(path.read_bytes()[:-9])
        assert run() == "compiled"
        assert run() == "loaded"
    (tmp_path / "file").touch()
    assert run(tmp_path / "file") == "compiled"


@pytest.mark.slow
def test_a_program_from_the_users_own_jax_cache_is_not_stored_without_its_code(tmp_path):
    mine = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "mine"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    script = INTEGRATE.format(rows=10)
    for each in (script.replace("configure()", "configure(cache=False)"), script, script):
        assert printed(start(each, tmp_path, **mine))


def test_it_keeps_the_users_settings_and_says_when_it_is_late(tmp_path):
    script = f"""
import os, warnings, jax, rotjax as rj
rj.configure(cache=False)
assert not os.listdir({str(tmp_path)!r})
assert "--xla_cpu_enable_fast_math=false" in os.environ["XLA_FLAGS"]
assert ("small_while_loop" in os.environ["XLA_FLAGS"]) == {OLD_JAX}
jax.devices()
with warnings.catch_warnings(record=True, action="always") as caught:
    rj.configure()
assert jax.config.jax_compilation_cache_dir.endswith("mine")
print(caught[0].message)
"""
    mine = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "mine")}
    message = printed(start(script, tmp_path, XLA_FLAGS="--xla_cpu_enable_fast_math=false", **mine))
    assert "came after JAX's first computation" in message


def test_the_loop_flag_joins_the_users_extra_options():
    flags = settings._with_loop_flag("--a=1 --xla_backend_extra_options=mine=2")
    assert flags.count("--xla_backend_extra_options") == 1
    assert flags.startswith("--a=1 ") and flags.endswith("threshold=100000000,mine=2")


def test_old_jax_without_the_flag_is_told_once(monkeypatch):
    monkeypatch.setattr(settings, "_warned", set())
    monkeypatch.setattr(settings, "_NEEDS_LOOP_FLAG", True)
    monkeypatch.setenv("XLA_FLAGS", "")
    with pytest.warns(RuntimeWarning, match=r"rj\.configure\(\)") as caught:
        settings.warn_if_loops_are_slow()
        settings.warn_if_loops_are_slow()
    assert len(caught) == 1


def test_a_folder_that_others_can_write_to_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    folder = settings._private_folder()
    assert folder == tmp_path / "rotjax"
    folder.chmod(0o777)
    assert settings._private_folder() is None


def test_pruning_keeps_what_was_used_last(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "MOST_BYTES", 250)
    for age in range(4):
        (path := tmp_path / f"{age}.program").write_bytes(bytes(100))
        os.utime(path, (1e9 - age,) * 2)
    store.prune(tmp_path)
    assert sorted(path.stem for path in tmp_path.iterdir()) == ["0", "1"]
