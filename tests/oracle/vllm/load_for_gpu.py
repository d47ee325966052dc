"""Has vLLM's own release build each export's model and load its tensors, as it would for an RTX 4090.

No GPU is needed: the tensors stay on the CPU, and no kernel runs. vLLM is set up by the command on the export's card.
It chooses each layer's scheme and kernel, and its loaders check the names and the shapes. This script adds that no
quantized tensor changes its type, that every parameter is filled, that every transform finds its layers, and that
Humming keeps the activations' type.
"""

import contextlib
import json
import os
import re
import sys
import tempfile
from types import ModuleType, SimpleNamespace

from cases import check_each, config_of, integer_activations

import torch
from safetensors.torch import load_file

CAPABILITY = (8, 9)

for compiled in ("_C_stable_libtorch", "_moe_C_stable_libtorch", "vllm_flash_attn._vllm_fa2_C"):
    sys.modules[f"vllm.{compiled}"] = ModuleType(compiled)
# What vLLM asks its compiled library about the GPU.
for question, answer in dict(
    cutlass_scaled_mm_supports_fp8=True, cutlass_scaled_mm_supports_block_fp8=False,
    cutlass_scaled_mm_supports_fp4=False, cutlass_group_gemm_supported=False,
).items():
    setattr(torch.ops._C, question, lambda *_, answer=answer: answer)
# Modules pick up these operations when they are built, and never call them here.
for operation in "silu_and_mul silu_and_mul_with_clamp gelu_and_mul gelu_tanh_and_mul gelu_tanh relu_squared relu2_no_mul".split():
    setattr(torch.ops._C, operation, None)
# Gemma 4 imports the passes of torch.compile, which look up many more.
sys.modules["vllm.compilation.passes.pass_manager"] = SimpleNamespace(PostGradPassManager=None)

import vllm
import vllm.platforms
from vllm.platforms.cuda import CudaPlatformBase
from vllm.platforms.interface import DeviceCapability


class PretendedGpu(CudaPlatformBase):
    device_type, dist_backend = "cpu", "gloo"
    get_device_capability = classmethod(lambda *_, **__: DeviceCapability(*CAPABILITY))
    get_device_name = classmethod(lambda *_, **__: "NVIDIA GeForce RTX 4090")
    get_device_total_memory = classmethod(lambda *_, **__: 24 * 2**30)
    num_compute_units = classmethod(lambda *_, **__: 128)
    device_count = classmethod(lambda *_: 1)
    is_pin_memory_available = classmethod(lambda *_: False)
    import_kernels = classmethod(lambda *_: None)


vllm.platforms.current_platform = PretendedGpu()

from vllm.config import set_current_vllm_config
from vllm.distributed import ensure_model_parallel_initialized, init_distributed_environment
from vllm.engine.arg_utils import EngineArgs
from vllm.model_executor.layers.quantization.compressed_tensors.transform.module import HadamardTransform
from vllm.model_executor.model_loader import get_model_loader
from vllm.model_executor.model_loader.utils import initialize_model
from vllm.model_executor.models import registry
from vllm.utils.torch_utils import set_default_torch_dtype

# These bring most of what each fork would import.
import humming.device
import vllm.model_executor.models.transformers.causal
import vllm.models.qwen3_5
import vllm.utils.humming

# vLLM would start a new Python to look at each model's class.
registry._run_in_subprocess = lambda function: function()
torch.cuda.Stream = torch.cuda.Event = type("Unused", (), dict(__init__=lambda *_, **__: None))

FLOATS = (torch.float32, torch.float16, torch.bfloat16)
UNFILLED_BYTE = 0x5A
# The parameters of a quantized KV cache, and of experts' orders of columns, have defaults.
OPTIONAL = re.compile(r"\.[qkv]_(scale|zero_point)$|g_idx")


class KeepsTypes(torch.overrides.TorchFunctionMode):
    """Refuses a copy that converts codes. A loader may cast between the usual floats, and cast a weight's shape."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function is torch.Tensor.copy_ and isinstance(args[1], torch.Tensor):
            target, source = args[:2]
            is_allowed = source.dtype in (target.dtype, torch.int64) or (source.dtype in FLOATS and target.dtype in FLOATS)
            assert is_allowed, f"a tensor of {source.dtype} was loaded as {target.dtype}"
        return function(*args, **kwargs or {})


def stored_parameters(model):
    """The bytes of each parameter that a checkpoint must fill."""
    for name, module in model.named_modules():
        if not isinstance(module, HadamardTransform):
            parameters = module.named_parameters(recurse=False)
        else:
            parameters = module.weight.partitions.items() if module.transforms[0].scheme.type != "hadamard" else []
        for key, parameter in parameters:
            if parameter.numel() > 0 and not parameter.is_meta and not OPTIONAL.search(f"{name}.{key}"):
                yield f"{name}.{key}", torch.atleast_1d(parameter.data).view(torch.uint8)


def humming_activations(layer):
    """The activations' type and group size with which vLLM would have Humming prepare a layer."""

    class Reached(Exception):
        pass

    def stop(input_schema, **_):
        raise Reached(str(input_schema.a_dtype), input_schema.input_scale_group_size)

    # Humming asks a kernel whether no weight has the lowest code, and would then store the weights otherwise.
    humming.ops.convert_weight = lambda *_, **__: torch.tensor(False)
    torch.cuda.device = lambda _: contextlib.nullcontext()
    humming.device.current_device._value = SimpleNamespace(sm_version=10 * CAPABILITY[0] + CAPABILITY[1], is_ppu=False)
    vllm.utils.humming.prepare_and_transform_humming_tensors = stop
    try:
        layer.scheme.process_weights_after_loading(layer)
    except Reached as reached:
        return reached.args


def choices_of(model, activations):
    """Names the schemes and kernels that vLLM has chosen, and checks Humming's."""
    choices = set()
    for layer in model.modules():
        method, scheme = getattr(layer, "quant_method", None), getattr(layer, "scheme", None)
        if hasattr(method, "experts_cls"):
            choices.add(f"{type(method).__name__} on {method.experts_cls.__name__}")
        if isinstance(layer, HadamardTransform):
            choices.add("Hadamard")
        if scheme is None:
            continue
        kernel = next((type(value).__name__ for value in vars(scheme).values() if "Kernel" in type(value).__name__), "")
        choices.add(f"{type(scheme).__name__} on {kernel}")
        if hasattr(layer, "_humming_input_quant_config"):
            assert kernel == "HummingLinearKernel", f"{kernel} does not quantize activations"
        if kernel == "HummingLinearKernel":
            expected = (f"int{activations['num_bits']}", activations.get("group_size") or 0) if activations else ("None", 0)
            assert (found := humming_activations(layer)) == expected, f"Humming takes the activations as {found}"
    return ", ".join(sorted(choices)).replace("CompressedTensors", "")


def check(folder):
    command = json.loads((folder / "thinquant.json").read_text())["models"][0]["usage"]["lines"][-1]
    os.environ.update(re.findall(r"(VLLM_\w+)=(\S+)", command))
    flags = {name.replace("-", "_"): value for name, value in re.findall(r"--([\w-]+) (\S+)", command)}
    config = EngineArgs(
        str(folder), enforce_eager=True, skip_tokenizer_init=True, max_model_len=96,
        language_model_only="text_config" in config_of(folder), **flags,
    ).create_engine_config()
    with set_current_vllm_config(config), set_default_torch_dtype(config.model_config.dtype):
        init_distributed_environment(1, 0, f"file://{tempfile.mkdtemp()}/store", 0, "gloo")
        ensure_model_parallel_initialized(1, 1)
        model = initialize_model(config)
        for _, data in stored_parameters(model):
            data.fill_(UNFILLED_BYTE)
        with KeepsTypes():
            get_model_loader(config.load_config).load_weights(model, config.model_config)
        unfilled = [name for name, data in stored_parameters(model) if has_unfilled_part(data)]
        # NVFP4's experts have a place for the scales of their inputs even if those are not quantized.
        if not config_of(folder)["quantization_config"]["config_groups"]["group_0"]["input_activations"]:
            unfilled = [name for name in unfilled if not name.endswith("input_global_scale")]
        assert not unfilled, f"not filled: {unfilled}"
        check_transforms(folder, model)
        return dict(note=choices_of(model, integer_activations(folder)))


def check_transforms(folder, model):
    """vLLM renames and fuses modules, and skips a transform in silence if its pattern then fits none. So this counts rows."""
    schemes = config_of(folder)["quantization_config"].get("transform_config", {}).get("config_groups", {})
    for scheme in schemes.values():
        fits = lambda key, module: any(re.match(pattern.removeprefix("re:"), module) for pattern in scheme["apply"][0][key])
        scales = {name: tensor for name, tensor in load_file(folder / "model.safetensors").items() if name.endswith("_scale")}
        expected = sum(len(tensor) for name, tensor in scales.items() if fits("targets", name.removesuffix(".weight_scale")))
        layers = [layer for layer in model.modules() if getattr(getattr(layer, "quant_method", None), "input_transform", None)]
        # Gemma 4 loads some keys a second time, as values.
        assert sum(layer.output_size for layer in layers) >= expected > 0, "some layers lack their transform"
        assert all(hasattr(layer, "scheme") for layer in layers), "an unquantized layer has a transform"


def has_unfilled_part(data):
    run = min(data.numel(), 16)
    return (data.flatten()[: data.numel() // run * run].view(-1, run) == UNFILLED_BYTE).all(-1).any()


check_each("vllmLoaded", vllm.__version__, check)
