"""Divides a model into the stages or layers that fine-tuning counts."""

from torch import nn


def find_blocks(model: nn.Module) -> list[nn.Module]:
    return _timm_stages(getattr(model, "timm_model", model)) or _largest_stack(model)


def _timm_stages(model: nn.Module) -> list[nn.Module]:
    """timm names the module that ends each stage, so a stage is all that lies between two of them."""
    names = [stage["module"] for stage in getattr(model, "feature_info", ())]
    modules = dict(model.named_modules())
    if not names or not modules.keys() >= set(names):
        return []
    order, ends = list(modules.values()), [modules[name] for name in names]
    stops = [order.index(list(end.modules())[-1]) + 1 for end in ends]
    starts = [order.index(ends[0]), *stops[:-1]]
    stages = (
        [module for module in order[start:stop] if list(module.parameters(recurse=False))]
        for start, stop in zip(starts, stops, strict=True)
    )
    return [nn.ModuleList(stage) for stage in stages if stage]


def _largest_stack(model: nn.Module) -> list[nn.Module]:
    stacks = (m for m in model.modules() if isinstance(m, nn.ModuleList | nn.Sequential) and len(m) > 1)
    largest = max(stacks, key=lambda stack: sum(p.numel() for p in stack.parameters()), default=[model])
    return [block for block in largest if list(block.parameters())]
