"""Sinkhorn, both losses, their gradient and the updates, as a share of a ResNet-34 step on 1,024 views."""

from functools import partial

import torch

from apexctl import ApexLoss
from apexctl.models.resnet import ResNet
from benchmarks.timing import median_seconds

VIEWS, K = 1024, 4


def method_step(objective: ApexLoss) -> None:
    labels = torch.randint(len(objective.k), (VIEWS // 2,)).repeat_interleave(2)
    objective(torch.randn(VIEWS, 128, requires_grad=True), labels).total.backward()


def network_step(network: ResNet, views: int) -> None:
    network(torch.randn(views, 3, 32, 32).contiguous(memory_format=torch.channels_last)).sum().backward()


if __name__ == "__main__":
    resnet = ResNet("resnet34", 64, small_stem=True).to(memory_format=torch.channels_last)
    network_step(resnet, 8)
    (step,) = median_seconds({"network": partial(network_step, resnet, VIEWS)}, rounds=1, warm_up=0).values()
    print(f"ResNet-34, forward and backward: {step:.1f} s")
    methods = {f"{classes:,} classes": partial(method_step, ApexLoss([K] * classes)) for classes in (100, 1000)}
    for name, seconds in median_seconds(methods, rounds=5).items():
        print(f"{name}, K = {K}: {1000 * seconds:.0f} ms, {100 * seconds / step:.2f}%")
