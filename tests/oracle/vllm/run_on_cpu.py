"""Has vLLM serve exports on the CPU in bf16, and score eval's tokens. It needs a build of vLLM for the CPU."""

import os
import re

from cases import agreement, check_each, config_of, integer_activations, windows_of

os.environ.update(VLLM_CPU_OMP_THREADS_BIND="nobind")

import torch
import vllm
from vllm.model_executor.layers.fused_moe.experts import cpu_moe
from vllm.model_executor.layers.quantization.compressed_tensors.transform.module import HadamardTransform
from vllm.model_executor.models import registry

# These bring most of what each fork would import.
import vllm.entrypoints.llm
import vllm.model_executor.models.qwen3_5
import vllm.v1.worker.cpu_worker

# vLLM would start a new Python to look at each model's class.
registry._run_in_subprocess = lambda function: function()

# vLLM offers its integer kernels for experts only with AMX and a softmax router. They also run with AVX-512, and do not
# route by themselves.
if torch.cpu._is_avx512_bf16_supported():
    for experts in (cpu_moe.CPUExpertsInt4, cpu_moe.CPUExpertsInt8):
        experts._supports_current_device = staticmethod(lambda: True)
        experts._supports_routing_method = staticmethod(lambda *_: True)

# On a CPU, vLLM forgets to give a transform the function that multiplies by its matrix.
HadamardTransform.cpu_linear = staticmethod(torch.nn.functional.linear)


def check(folder):
    windows = windows_of(folder)
    length = len(windows[0]) + 1
    config = config_of(folder)
    if config["model_type"] == "deepseek_v3" and config["quantization_config"]["format"] == "int-quantized":
        return dict(isStandIn=True, note="not run: a CPU's INT8 kernel frees a weight that latent attention still needs")
    # LFM2 gives RoPE its heads on an axis of their own, which the kernel for a CPU misreads.
    operations = ["all", "-rotary_embedding"] if config["model_type"].startswith("lfm2") else ["all"]
    try:
        model = vllm.LLM(
            str(folder), dtype="bfloat16", enforce_eager=True, skip_tokenizer_init=True, enable_prefix_caching=False,
            max_model_len=length, max_num_seqs=8, max_num_batched_tokens=1024, kv_cache_memory_bytes=2**26,
            gpu_memory_utilization=0.05, language_model_only="text_config" in config,
            compilation_config=dict(custom_ops=operations),
        )
    except NotImplementedError as error:
        if not re.search("MoE backend supports|is_act_and_mul=False", str(error)):
            raise
        return dict(isStandIn=True, note="not run: a CPU has no kernel for experts with this activation function")
    settings = vllm.SamplingParams(max_tokens=1, temperature=0, prompt_logprobs=0, detokenize=False)
    outputs = model.generate([dict(prompt_token_ids=window) for window in windows], settings, use_tqdm=False)
    losses = [
        [-scores[token].logprob for token, scores in zip(window[1:], output.prompt_logprobs[1:])]
        for window, output in zip(windows, outputs)
    ]
    if config["quantization_config"]["format"] == "pack-quantized" and integer_activations(folder):
        return dict(agreement(folder, losses), isStandIn=True, note="the weights and transforms alone")
    return agreement(folder, losses)


check_each("vllmRan", vllm.__version__.split("+")[0], check)
