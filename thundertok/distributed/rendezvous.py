"""How the workers of Ray Train find each other. Those on one machine do it on loopback alone."""

import os
import socket
from datetime import timedelta
from typing import Any

import ray.train
import torch.distributed as dist
from ray.train.torch import TorchConfig

from thundertok.distributed.local import LOOPBACK_INTERFACES

_HOST = "127.0.0.1"
_RayBackend: Any = TorchConfig().backend_cls
_served: list[dist.TCPStore] = []  # A store serves for as long as something refers to it.


class Rendezvous(TorchConfig):
    @property
    def backend_cls(self) -> type:
        return _Backend


class _Backend(_RayBackend):
    def on_start(self, worker_group: Any, backend_config: TorchConfig) -> None:
        if len(set(worker_group.execute(ray.util.get_node_ip_address))) > 1:
            super().on_start(worker_group, backend_config)
        else:
            worker_group.execute(_join, backend_config, worker_group.execute_single(0, _serve))


def _serve() -> int:
    """Whatever host it is given, a store listens on every interface unless it is handed a socket."""
    listener = socket.create_server((_HOST, 0))
    port = listener.getsockname()[1]
    _served.append(dist.TCPStore(_HOST, port, is_master=True, master_listen_fd=listener.detach()))
    return port


def _join(config: TorchConfig, port: int) -> None:
    """With the variables that Ray's own backend sets."""
    context, timeout = ray.train.get_context(), timedelta(seconds=config.timeout_s)
    rank, workers = context.get_world_rank(), context.get_world_size()
    variables = {
        "RANK": rank,
        "WORLD_SIZE": workers,
        "LOCAL_RANK": context.get_local_rank(),
        "LOCAL_WORLD_SIZE": context.get_local_world_size(),
        "MASTER_ADDR": _HOST,
        "MASTER_PORT": port,
    }
    os.environ.update(LOOPBACK_INTERFACES | {name: str(value) for name, value in variables.items()})
    os.environ.setdefault("TORCH_NCCL_ASYNC_ERROR_HANDLING", "1")
    store = dist.TCPStore(_HOST, port, timeout=timeout)
    dist.init_process_group(config.backend, store=store, rank=rank, world_size=workers, timeout=timeout)
