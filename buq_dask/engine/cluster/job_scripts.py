"""A study's `jobqueue` settings as dask-jobqueue's jobs, in whose scripts text stays text."""

import importlib
import inspect
import ipaddress
import re
import shlex
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import dask

from buq_dask.engine.cluster.pool import LOOPBACK
from buq_dask.engine.cluster.settings import Cluster, bad_cluster
from buq_dask.errors import BadInput, suggest

CERTIFICATE, KEY = "certificate.pem", "key.pem"

_KEY_FLAGS = {"--tls-ca-file": CERTIFICATE, "--tls-cert": CERTIFICATE, "--tls-key": KEY}
_CLASSES = {"slurm": "SLURM", "pbs": "PBS", "sge": "SGE", "lsf": "LSF", "htcondor": "HTCondor"}
_FOR_THE_CLUSTER = ("scheduler_options", "shared_temp_directory")
_OURS = {
    **dict.fromkeys(["security", "protocol"], "tls"),
    **dict.fromkeys(["n_workers", "name", "scheduler"], "jobs"),
}
_LISTS = ("worker_extra_args", "job_script_prologue", "job_directives_skip", "job_extra_directives")
_VARIABLE = re.compile(r"(\$\w+|\$\{\w+\})")
_NAME, _LOGS = "buq", "."  # stand-ins, as dask-jobqueue quotes nothing
# dask's own threshold makes each solve fault its arrays in anew. glibc would end up with these.
_MALLOC = "export MALLOC_TRIM_THRESHOLD_=67108864 MALLOC_MMAP_THRESHOLD_=33554432"


class JobMaker:
    """`folder` anchors relative paths."""

    def __init__(self, settings: Cluster, folder: Path) -> None:
        self._kind, self._tls, self._folder = settings.kind, settings.tls, folder.absolute()
        self._class = _job_class(settings.kind)
        self._given = {key.replace("-", "_"): value for key, value in settings.jobqueue.items()}
        self._check_keys()
        self.example()

    def setting(self, key: str) -> Any:
        """From the study, or else from the user's jobqueue.yaml."""
        section = self._given.get("config_name", self._kind)
        given = self._given.get(key)
        return dask.config.get(f"jobqueue.{section}.{key}", None) if given is None else given

    def path(self, key: str) -> Path | None:
        given = self.setting(key)
        return None if given is None else self._folder / Path(str(given)).expanduser()

    def scheduler_options(self) -> dict[str, Any]:
        options = dict(self.setting("scheduler_options") or {})
        if "host" not in options and self.setting("interface"):
            options.setdefault("interface", self.setting("interface"))
        return options

    def example(self) -> Any:
        """A job as it will be, but for what is known only once the scheduler runs."""
        address = f"{'tls' if self._tls else 'tcp'}://SCHEDULER:PORT"
        try:
            return self.job(address, "buq-0", Path("PRIVATE_FOLDER"))
        except BadInput:
            raise
        except (ValueError, TypeError, KeyError, AttributeError, ZeroDivisionError) as error:
            raise bad_cluster(
                f"dask-jobqueue refuses these settings: {error}", ".jobqueue"
            ) from None

    def job(self, address: str, name: str, private: Path) -> Any:
        """`private` holds the keys, and the logs unless the user has a folder for those."""
        options = {key: value for key, value in self._given.items() if key not in _FOR_THE_CLUSTER}
        arguments = ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
        if _is_loopback(self.scheduler_options().get("host")) and not self.setting("interface"):
            arguments += ["--host", LOOPBACK]
        if self._tls:
            arguments += [
                word for flag, file in _KEY_FLAGS.items() for word in (flag, str(private / file))
            ]
        scratch = self.setting("local_directory")
        options |= {
            "processes": self.setting("processes") or self.setting("cores"),
            "python": _shell_word(self.setting("python") or sys.executable),
            "local_directory": scratch and _shell_word(scratch),
            "worker_extra_args": [
                *(shlex.quote(word) for word in arguments),
                *(self.setting("worker_extra_args") or ()),
            ],
            "job_script_prologue": [
                "export DASK_DISTRIBUTED__WORKER__DAEMON=False",  # a model may start processes
                _MALLOC,
                *(self.setting("job_script_prologue") or ()),
            ],
            "job_name": _NAME,
            "log_directory": _LOGS,
        }
        job = self._class(address, name=name, **options)
        logs = str(self.path("log_directory") or private)
        title = str(self._given.get("job_name", _NAME))
        if not f"{logs}{title}{private}".isprintable():
            raise bad_cluster(f"a job script cannot contain a line break, as in {logs!r}.")
        if self._kind == "htcondor":
            texts = {"batch_name": title, "LogDirectory": logs}
            job.job_header_dict |= {key: _no_macros(text) for key, text in texts.items()}
            job._command_template = _no_macros(job._command_template)
        else:
            job.job_header = self._header(job.job_header, title, logs)
        return job

    def _header(self, header: str, title: str, logs: str) -> str:
        if self._kind in ("pbs", "sge"):  # their names take few characters
            title = re.sub(r"[^A-Za-z0-9_.+-]|^[^A-Za-z]", "_", title)
        if self._kind == "slurm":
            logs = logs.replace("%", "%%")
        lines = []
        for line in header.split("\n"):
            if named := re.fullmatch(rf"(#\S+ -[JN]) {_NAME}", line):
                line = f"{named[1]} {self._directive_word(title)}"
            elif logged := re.fullmatch(rf"(#\S+ -[eo]) \{_LOGS}(/({_NAME}-.*)?)", line):
                line = f"{logged[1]} {self._directive_word(logs + logged[2])}"
            lines.append(line)
        return "\n".join(lines)

    def _directive_word(self, text: str) -> str:
        if shlex.quote(text) == text:
            return text
        if self._kind != "slurm" and re.search(r'["\\]', text):
            raise bad_cluster(f"{self._kind} does not accept the quote or \\ in {text}. Rename it.")
        return '"' + re.sub(r'(["\\])', r"\\\1", text) + '"'

    def _check_keys(self) -> None:
        known = {*_FOR_THE_CLUSTER}
        for kind in self._class.__mro__[2:4]:
            known |= inspect.signature(kind).parameters.keys() - {"base_class_kwargs", *_OURS}
        for key, value in self._given.items():
            place = f".jobqueue.{key}"
            if key in _OURS:
                raise bad_cluster(f"buq sets this key itself. Use `cluster.{_OURS[key]}`.", place)
            if key not in known:
                raise bad_cluster(f"unknown key. {suggest(key, sorted(known))}", place)
            if key in _LISTS and not isinstance(value, list | Mapping):
                raise bad_cluster("give a list, as in [a, b].", place)
            if key in ("cores", "processes") and (type(value) is not int or value < 1):
                raise bad_cluster("give an integer, 1 or more, without quotes.", place)
            if key == "scheduler_options" and not isinstance(value, Mapping):
                raise bad_cluster("give a mapping, as in {port: 8786}.", place)
            texts = value if isinstance(value, list) else [value]
            if key != "job_script_prologue" and not all(str(t).isprintable() for t in texts):
                raise bad_cluster("it has a line break or a control character. Remove that.", place)
        for key in ("cores", "memory"):
            if self.setting(key) is None:
                raise bad_cluster(
                    f"give each job's `{key}`, as `buq init slurm` does.", ".jobqueue"
                )


def _job_class(kind: str) -> type:
    try:
        # Its import would replace the handler of Ctrl-C by sys.exit(), and fail in a thread.
        with mock.patch("signal.signal"):
            module = importlib.import_module(f"dask_jobqueue.{kind}")
    except ImportError:
        raise bad_cluster(f"{kind} needs additional packages. Install buq_dask[hpc].") from None
    return type("Job", (_Job, getattr(module, f"{_CLASSES[kind]}Job")), {})


class _Job:
    """What we change in each of dask-jobqueue's job classes."""

    worker_process_threads = 1
    # Memory is left to the queue to limit: near a limit, dask would pause a worker for ever.
    worker_process_memory = 0
    submit_output = ""

    def _job_id_from_submit_output(self, out: str) -> str:
        self.submit_output = out  # dask-jobqueue keeps a number, but not the cluster that it is of
        return super()._job_id_from_submit_output(out)  # type: ignore[misc]


def _shell_word(path: Any) -> str:
    """One word to the shell, which expands only ~ and variables such as $TMPDIR in it."""
    parts: Sequence[str] = _VARIABLE.split(re.sub(r"^~(?=/|$)", "${HOME}", str(path)))
    return "".join(
        f'"{part}"' if n % 2 else shlex.quote(part) for n, part in enumerate(parts) if part
    )


def _no_macros(text: str) -> str:
    return text.replace("$(", "$(DOLLAR)(")


def _is_loopback(host: Any) -> bool:
    name = str(host).rpartition("://")[2].partition(":")[0]
    try:
        return ipaddress.ip_address(name).is_loopback
    except ValueError:
        return name == "localhost"
