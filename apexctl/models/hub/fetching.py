"""Finds a model's files, in a folder or on the hub, or says why they cannot be had.

transformers is only ever given a folder for the weights. Given the name of a repository that has no safetensors,
it would ask a hosted service to open a pull request there.
"""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from apexctl.errors import ModelUnavailableError
from apexctl.storage import read_json

Found = TypeVar("Found")
_CONFIG, _WEIGHTS, _SHARD_INDEX = "config.json", "model.safetensors", "model.safetensors.index.json"
_WAY_OUT = {
    _CONFIG: "Give a model in the format of transformers or timm.",
    _WEIGHTS: "Weights in other formats, such as pytorch_model.bin, can run code and are not read. If you trust them, "
    "convert them: load the model with transformers, call save_pretrained, and give that folder.",
}


def local_first(find: Callable[[bool], Found]) -> Found:
    """Ask the network only for what is not on disk, so that offline use never waits for a time-out."""
    with suppress(OSError):
        return find(True)
    return find(False)


def config_folder(name: str) -> Path:
    """The folder that holds the model's config.json."""
    if Path(name).exists():
        return _own_file(name, _CONFIG).parent
    return _from_hub(name, _CONFIG, lambda local: _download(name, _CONFIG, local)).parent


def weights_folder(name: str) -> Path:
    """The folder that holds the model's safetensors, whole or in shards."""
    if Path(name).exists():
        return _own_file(name, _WEIGHTS, _SHARD_INDEX).parent
    return _from_hub(name, _WEIGHTS, lambda local: _download_weights(name, local)).parent


def weights_file(name: str) -> Path:
    """A local safetensors file, or the one in a local folder or a hub repository."""
    if (path := Path(name)).exists():
        return _own_file(name, _WEIGHTS) if path.is_dir() else path
    return _from_hub(name, _WEIGHTS, lambda local: _download(name, _WEIGHTS, local))


def _own_file(folder: str, *files: str) -> Path:
    if not Path(folder).is_dir():
        raise ModelUnavailableError(f'"{folder}" is a file. Give the folder that holds {_CONFIG} and {_WEIGHTS}.')
    for file in files:
        if (path := Path(folder, file)).is_file():
            return path
    raise ModelUnavailableError(_lacks(folder, files[0]))


def _download(name: str, file: str, local: bool) -> Path:
    from huggingface_hub import hf_hub_download

    return Path(hf_hub_download(name, file, local_files_only=local))


def _download_weights(name: str, local: bool) -> Path:
    from huggingface_hub.errors import LocalEntryNotFoundError, RemoteEntryNotFoundError

    with suppress(LocalEntryNotFoundError if local else RemoteEntryNotFoundError):
        return _download(name, _WEIGHTS, local)
    index = _download(name, _SHARD_INDEX, local)
    for shard in sorted(set(read_json(index)["weight_map"].values())):
        _download(name, shard, local)
    return index


def _from_hub(name: str, file: str, find: Callable[[bool], Path]) -> Path:
    try:
        return local_first(find)
    except Exception as error:  # the hub client raises its HTTP library's errors as they come
        raise ModelUnavailableError(_explain(name, file, error)) from error


def _lacks(name: str, file: str) -> str:
    return f'The model "{name}" has no {file}. {_WAY_OUT[file]}'


def _explain(name: str, file: str, error: Exception) -> str:
    from huggingface_hub import errors

    # The client reports some of the hub's answers as the cause of a failure to connect.
    answer = getattr(error, "response", getattr(error.__cause__, "response", None))
    status = getattr(answer, "status_code", None)
    if isinstance(error, errors.GatedRepoError) or status == 403:
        return (
            f'Hugging Face denies access to the model "{name}", which is gated or private. Ask for access on its '
            'page, then log in with "hf auth login" or set HF_TOKEN.'
        )
    if isinstance(error, errors.RemoteEntryNotFoundError):
        return _lacks(name, file)
    if isinstance(error, errors.RepositoryNotFoundError | errors.HFValidationError):
        cause = 'there is no such folder or repository. Check the name, log in with "hf auth login" if it is private'
    elif status:
        cause = f"Hugging Face answered with status {status}. Try again later"
    elif isinstance(error, OSError) and error.errno and not isinstance(error, ConnectionError | TimeoutError):
        cause = f"{error}. Check the folder that HF_HOME names"
    else:
        cause = "it is not on this machine, and Hugging Face cannot be reached. Check the name and the network"
    return (
        f'Could not load the model "{name}": {cause}, or give a local folder that holds its {_CONFIG}, {_WEIGHTS} '
        "and preprocessor_config.json."
    )
