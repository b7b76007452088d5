"""Chooses a context from kubeconfig files and runs its exec plugin, by kubectl's rules.

The Kubernetes client's loader is given the result. Left to itself, it takes the last current-context instead
of the first, looks for a user's files beside the cluster's, and goes on anonymously when a plugin fails.
"""

import base64
import copy
import json
import os
import signal
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from kubernetes.config.kube_config import KubeConfigMerger

from semiflex.api.schema import Json

DEFAULT_FILE = "~/.kube/config"

_PATH_FIELDS = ("certificate-authority", "client-certificate", "client-key", "tokenFile")
_EXEC_EXTENSION = "client.authentication.k8s.io/exec"
_PLUGIN_SECONDS = 60
_ATTENDED_PLUGIN_SECONDS = 600


@dataclass(frozen=True, slots=True)
class ChosenContext:
    namespace: str | None
    cluster: Json
    user: Json
    save: Callable[[], None]  # writes back what an OIDC provider has refreshed


def choose_context(paths: list[str], name: str | None) -> ChosenContext:
    """Of several files, the first that sets a value wins. Raises ValueError, OSError or a YAML error."""
    files = [Path(path).expanduser() for path in paths if path]
    if not any(file.exists() for file in files):
        raise ValueError("there is no such file; give --kubeconfig or set KUBECONFIG")
    merger = KubeConfigMerger("")
    for file in files:
        if file.exists() and (not file.is_file() or file.stat().st_size):
            merger.load_config(str(file))
    configs: dict[str, Json] = merger.config_files
    # Only a refresh makes the files differ from this.
    merger.paths, merger.config_saved = list(configs), copy.deepcopy(configs)

    def entry(kind: str, wanted: str) -> Json:
        for path, config in configs.items():
            for each in config.get(f"{kind}s") or ():
                if each["name"] == wanted:
                    return _anchored(each.get(kind) or {}, Path(path).absolute().parent)
        known = ", ".join(each["name"] for one in configs.values() for each in one.get(f"{kind}s") or ())
        raise ValueError(f"it has no {kind} named {wanted!r}" + (f", only {known[:300]}" if known else ""))

    name = name or next(filter(None, (each.get("current-context") for each in configs.values())), None)
    if not name:
        raise ValueError("it has no current-context; give --context")
    context = entry("context", name)
    cluster = entry("cluster", context.get("cluster", ""))
    if "server" not in cluster:
        raise ValueError(f"the cluster of the context {name!r} has no server")
    user = entry("user", context["user"]) if "user" in context else {}
    return ChosenContext(context.get("namespace"), cluster, user, merger.save_changes)


def _anchored(entry: Json, folder: Path) -> Json:
    """Without empty values, and with its paths relative to the file that holds it."""
    found = {key: value for key, value in entry.items() if value}
    found |= {key: str(folder / found[key]) for key in _PATH_FIELDS if key in found}
    if os.sep in found.get("exec", {}).get("command", ""):
        found["exec"] = {**found["exec"], "command": str(folder / found["exec"]["command"])}
    return found


def credentials(context: ChosenContext) -> Json:
    """The context's user, with its token file read and its plugin run."""
    user = dict(context.user)
    if path := user.pop("tokenFile", None):
        user["token"] = Path(path).read_text("ascii").strip()
    plugin = user.pop("exec", None)
    if plugin and not user.keys() & {"token", "username", "client-certificate", "client-certificate-data"}:
        status = _run_plugin(plugin, context.cluster)
        if status.get("token"):
            user["token"] = status["token"]
        if status.get("clientCertificateData") and status.get("clientKeyData"):
            user["client-certificate-data"] = _encoded(status["clientCertificateData"].encode())
            user["client-key-data"] = _encoded(status["clientKeyData"].encode())
        elif "token" not in user:
            raise ValueError(f"the exec plugin {plugin['command']} gave neither a token nor a certificate")
    return user


def _encoded(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _run_plugin(plugin: Json, cluster: Json) -> Json:
    """Its prompts and complaints go straight to standard error."""
    command, mode = plugin["command"], plugin.get("interactiveMode")
    interactive = mode != "Never" and sys.stdin is not None and sys.stdin.isatty()
    if mode == "Always" and not interactive:
        raise ValueError(f"the exec plugin {command} needs a terminal on standard input")
    spec: Json = {"interactive": interactive}
    if plugin.get("provideClusterInfo"):
        spec["cluster"] = _cluster_info(cluster)
    request = {"apiVersion": plugin["apiVersion"], "kind": "ExecCredential", "spec": spec}
    own = {each["name"]: each["value"] for each in plugin.get("env") or ()}
    environment = {**os.environ, **own, "KUBERNETES_EXEC_INFO": json.dumps(request)}
    try:
        output = _output([command, *(plugin.get("args") or ())], environment, interactive=interactive)
    except FileNotFoundError:
        raise ValueError(
            f"the exec plugin {command} is not installed. {plugin.get('installHint', '')}"
        ) from None
    except OSError as error:
        raise ValueError(f"the exec plugin {command} cannot be started: {error.strerror}") from None
    try:
        return dict(json.loads(output)["status"])
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"the exec plugin {command} did not print an ExecCredential") from None


def _output(command: list[str], environment: dict[str, str], *, interactive: bool) -> bytes:
    # At a terminal somebody may be logging in by hand, and the plugin must stay in the terminal's group.
    attended = interactive or os.isatty(2)
    seconds = _ATTENDED_PLUGIN_SECONDS if attended else _PLUGIN_SECONDS
    stdin = None if interactive else subprocess.DEVNULL
    with subprocess.Popen(
        command, env=environment, stdin=stdin, stdout=subprocess.PIPE, start_new_session=not attended
    ) as plugin:
        try:
            output, _ = plugin.communicate(timeout=seconds)
        except subprocess.TimeoutExpired:
            if not attended and hasattr(os, "killpg"):
                with suppress(ProcessLookupError):
                    os.killpg(plugin.pid, signal.SIGKILL)
            plugin.kill()
            raise ValueError(
                f"the exec plugin {command[0]} gave no answer in {seconds:g} s; run it by hand to see why"
            ) from None
    if plugin.returncode:
        raise ValueError(f"the exec plugin {command[0]} failed with status {plugin.returncode}")
    return output


def _cluster_info(cluster: Json) -> Json:
    info = dict(cluster)
    if path := info.pop("certificate-authority", None):
        info["certificate-authority-data"] = _encoded(Path(path).read_bytes())
    for each in info.pop("extensions", ()):
        if each["name"] == _EXEC_EXTENSION:
            info["config"] = each["extension"]
    return info
