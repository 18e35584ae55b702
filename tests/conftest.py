"""Fixtures for tests on a real AiiDA profile and daemon. AiiDA is imported only by the tests that ask for one.

The profile uses SQLite and ZeroMQ. With `--services` it uses the PostgreSQL and RabbitMQ of `scripts/services`.
"""

import contextlib
import gc
import os
import secrets
import shutil
import sys
import tempfile
import time
from pathlib import Path

import pytest

SERVICES = Path("/var/tmp/dfpt-krylov-services")
POSTGRES = {"host": "127.0.0.1", "port": 25432, "user": "aiida", "password": "aiida"}
RABBITMQ_PORT = 25673
SSH_PORT = 25022
EXECUTABLES = Path(sys.executable).parent


def pytest_addoption(parser):
    parser.addoption(
        "--services",
        action="store_true",
        default=os.environ.get("DFPT_KRYLOV_TEST_SERVICES") == "1",
        help="use the PostgreSQL, RabbitMQ, SLURM and SSH server that `scripts/services start` provides",
    )


def pytest_configure(config):
    """Before any test module is imported, point this process and its children away from the user's own profiles."""
    home = Path(tempfile.mkdtemp(prefix="dfpt-krylov-tests-"))
    config.add_cleanup(lambda: shutil.rmtree(home, ignore_errors=True))
    config.addinivalue_line("filterwarnings", "ignore:Creating AiiDA configuration folder")
    config.addinivalue_line("filterwarnings", "ignore:Object of type .* not in session")  # SQLAlchemy, on AiiDA's nodes
    gc.set_threshold(50_000, 20, 20)  # Searching AiiDA's millions of objects for garbage is slow.
    os.environ["AIIDA_PATH"] = str(home / ".aiida")
    os.environ["DFPT_KRYLOV_DATA"] = str(home / "data")
    os.environ["DFPT_KRYLOV_CACHE"] = str(home / "cache")
    os.environ["DFPT_KRYLOV_LOCK_DIR"] = str(home / "locks")
    os.environ["OMP_NUM_THREADS"] = "1"
    os.environ["PATH"] = f"{EXECUTABLES}{os.pathsep}{os.environ['PATH']}"
    if config.getoption("--services"):
        os.environ["SLURM_CONF"] = str(SERVICES / "slurm" / "slurm.conf")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_make_scheduler(config, log):
    """As `--dist loadfile`, but one worker gets all tests of reports: the runs that they share take a minute."""
    from xdist.scheduler import LoadFileScheduling

    class ReportsTogether(LoadFileScheduling):
        def _split_scope(self, nodeid):
            return "tests/reports" if nodeid.startswith("tests/reports/") else super()._split_scope(nodeid)

    return ReportsTogether(config, log) if config.getvalue("dist") == "loadfile" else None


@contextlib.contextmanager
def postgres_database(name):
    import psycopg

    try:
        connection = psycopg.connect(dbname="postgres", autocommit=True, **POSTGRES)
    except psycopg.OperationalError as error:
        pytest.fail(f"--services needs `scripts/services start` first: {error}", pytrace=False)
    with connection:
        connection.execute(f'CREATE DATABASE "{name}"')
        try:
            yield {
                "database_engine": "postgresql_psycopg",
                "database_hostname": POSTGRES["host"],
                "database_port": POSTGRES["port"],
                "database_username": POSTGRES["user"],
                "database_password": POSTGRES["password"],
                "database_name": name,
            }
        finally:
            connection.execute(f'DROP DATABASE "{name}" WITH (FORCE)')


@pytest.fixture(scope="session")
def profile(request):
    """A temporary profile, loaded, and the default one for the commands that a test starts."""
    from aiida.manage import get_manager
    from aiida.manage.configuration import create_profile, get_config

    config = get_config(create=True)
    assert config.dirpath == os.environ["AIIDA_PATH"], "AiiDA was imported before the tests chose its folder"
    name = f"test-{secrets.token_hex(4)}"
    storage = Path(config.dirpath) / "storage" / name
    with contextlib.ExitStack() as stack:
        if request.config.getoption("--services"):
            backends = {
                "storage_backend": "core.psql_dos",
                "storage_config": stack.enter_context(postgres_database(name)) | {"repository_uri": storage.as_uri()},
                "broker_backend": "core.rabbitmq",
                "broker_config": {
                    "broker_protocol": "amqp",
                    "broker_username": "guest",
                    "broker_password": "guest",
                    "broker_host": "127.0.0.1",
                    "broker_port": RABBITMQ_PORT,
                    "broker_virtual_host": "",
                },
            }
        else:
            backends = {
                "storage_backend": "core.sqlite_dos",
                "storage_config": {"filepath": str(storage)},
                "broker_backend": "core.zeromq",
                "broker_config": {"supervised_by_daemon": True},
            }
        # Not a "test profile" in AiiDA's sense: its runners poll without pause and would take a core each.
        created = create_profile(config, name=name, email="tests@localhost", **backends)
        options = {"runner.poll.interval": 1, "daemon.timeout": 60, "warnings.rabbitmq_version": False}
        for option, value in options.items():
            config.set_option(option, value, scope=name)
        config.set_default_profile(name, overwrite=True)
        config.store()
        get_manager().load_profile(created, allow_switch=True)
        stack.callback(get_manager().unload_profile)
        leave_broker()
        yield created


def leave_broker():
    """Let `aiida.engine.run` work with no daemon. AiiDA's own runner would wait for the daemon's ZeroMQ broker."""
    from aiida.manage import get_manager

    manager = get_manager()
    manager.reset_broker()
    manager.reset_runner()
    manager.set_runner(manager.create_runner(communicator=None, poll_interval=0.05))


def stop_daemon(profile):
    from aiida.engine.daemon.client import DaemonClient

    client = DaemonClient(profile)
    if client.is_daemon_running:
        leave_broker()
        client.stop_daemon(wait=True)
        wait_until(lambda: not client.is_daemon_running)


@pytest.fixture
def empty_profile(profile):
    """The same profile with nothing stored in it, and its daemon stopped."""
    from aiida import orm
    from aiida.manage import get_manager

    stop_daemon(profile)
    manager = get_manager()
    manager.load_profile(profile, allow_switch=True)
    manager.get_profile_storage()._clear()
    manager.reset_profile()
    orm.User(email=profile.default_user_email).store()
    leave_broker()
    return profile


@pytest.fixture(scope="module")
def _daemon_of_module(profile):
    from aiida.engine.daemon.client import DaemonClient

    yield DaemonClient(profile)
    stop_daemon(profile)


@pytest.fixture
def daemon(_daemon_of_module):
    """The client of a running daemon with one worker. The tests of a module share it."""
    from aiida.manage import get_manager

    from aiida_dfpt_krylov.runtime.daemon import ensure_daemon

    if not _daemon_of_module.is_daemon_running:
        get_manager().reset_broker()
        get_manager().reset_runner()
        ensure_daemon()
    return _daemon_of_module


def daemon_logs():
    home = Path(os.environ["AIIDA_PATH"])
    files = [*home.glob("daemon/log/*.log"), *home.glob("*/*/broker.log"), *home.glob("*/*/broker.status")]
    return "\n".join(f"{file.name}: {file.read_text()[-2000:]}" for file in files)


def wait_until(condition, timeout=120, interval=0.2):
    """Wait for a process node to end, and return it; or for a function to return something true, and return that."""
    deadline = time.monotonic() + timeout
    while not (result := condition() if callable(condition) else condition.is_terminated and condition):
        if time.monotonic() > deadline:
            pytest.fail(f"{condition} after {timeout} s\n{daemon_logs()}")
        time.sleep(interval)
    return result


@pytest.fixture(scope="session")
def wait_for():
    return wait_until


def installed_engine(scheduler, transport="local", hostname="localhost", workdir=None, **connection):
    from aiida import orm

    label = f"{scheduler}-{secrets.token_hex(3)}"
    computer = orm.Computer(
        label=label,
        hostname=hostname,
        transport_type=f"core.{transport}",
        scheduler_type=f"core.{scheduler}",
        workdir=str((workdir or Path(os.environ["AIIDA_PATH"]) / "scratch") / label),
    ).store()
    computer.configure(safe_interval=0, use_login_shell=False, **connection)
    computer.set_minimum_job_poll_interval(0.3)
    computer.set_default_mpiprocs_per_machine(1)
    computer.set_mpirun_command([str(EXECUTABLES / "mpiexec"), "-n", "{tot_num_mpiprocs}"])
    executable = str(EXECUTABLES / "dfpt-krylov-engine")
    return orm.InstalledCode(computer=computer, filepath_executable=executable, label="engine").store()


@pytest.fixture
def engine_code(profile):
    """The engine as a code on this machine, with the direct scheduler."""
    return installed_engine("direct")


@pytest.fixture
def slurm_code(request, profile):
    """The engine as a code on the two-node SLURM."""
    if not request.config.getoption("--services"):
        pytest.skip("needs --services")
    return installed_engine("slurm")


@pytest.fixture(params=["ssh", "ssh_async"])
def ssh_code(request, profile, tmp_path, monkeypatch):
    """The engine as a code on the same SLURM, reached through each of AiiDA's SSH transports."""
    if not request.config.getoption("--services"):
        pytest.skip("needs --services")
    server = SERVICES / "sshd"
    (tmp_path / ".ssh").mkdir()
    shutil.copy(server / "known_hosts", tmp_path / ".ssh")
    login = f"Host cluster\nHostName 127.0.0.1\nPort {SSH_PORT}\nUser root\nIdentityFile {server}/client_key\n"
    (tmp_path / ".ssh" / "config").write_text(login)
    monkeypatch.setenv("HOME", str(tmp_path))  # The user's own keys and hosts stay out of it.
    monkeypatch.delenv("SSH_AUTH_SOCK", raising=False)
    connection = {
        "ssh": {"port": SSH_PORT, "username": "root", "key_filename": str(server / "client_key")}
        | {"look_for_keys": False, "allow_agent": False, "load_system_host_keys": True},
        "ssh_async": {"host": "cluster", "backend": "asyncssh"},
    }
    return installed_engine("slurm", request.param, "127.0.0.1", server / "work", **connection[request.param])
