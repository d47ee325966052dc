"""Records PyTorch's gradients, with straight-through rounding, in tests/fixtures/gradients.

    python tests/oracle/gradients.py

The models are transformers' own, with hooks for rotations and quantizers. Every file also holds its inputs.
"""

from pathlib import Path

import torch
import torch.nn.functional as F
from safetensors.torch import save_file
from torch.func import functional_call
from transformers import AttentionInterface, AutoModelForCausalLM

FIXTURES = Path(__file__).parent.parent / "fixtures"
TOKENS = 12
torch.set_default_dtype(torch.float64)


def normal(*shape):
    """Numbers that f32 holds exactly."""
    return torch.randn(*shape).float().double()


def save(name, arrays):
    (FIXTURES / "gradients").mkdir(exist_ok=True)
    arrays = {key: torch.atleast_1d(value.detach()).float().contiguous() for key, value in arrays.items()}
    save_file(arrays, FIXTURES / "gradients" / f"{name}.safetensors")


def through(x, value):
    """`value`, with the gradient of `x`."""
    return x + (value - x).detach()


def on_grid(x, scale, zero, least, most):
    return ((through(x / scale, (x / scale).round()) + zero).clamp(least, most) - zero) * scale


def ranged(x, bits=4, clip=0.9):
    """The dynamic quantizer, with gradients through its range."""
    low, high = clip * x.amin(-1, True).clamp(max=0), clip * x.amax(-1, True).clamp(min=0)
    scale = (high - low) / (2**bits - 1)
    return on_grid(x, scale, (-low / scale).round(), 0, 2**bits - 1)


def straight(x):
    return through(x, ranged(x))


def attend(q, k, v, scale, window=None):
    """For [heads, tokens, size]."""
    k, v = (x.repeat_interleave(q.shape[-3] // x.shape[-3], -3) for x in (k, v))
    distance = torch.arange(k.shape[-2])[-q.shape[-2] :, None] - torch.arange(k.shape[-2])
    seen = (distance >= 0) & (distance < (window or k.shape[-2]))
    return F.scaled_dot_product_attention(q, k, v, seen, scale=scale).transpose(-3, -2)


def operations():
    x = [(3, 8)]
    by_head = lambda *xs: (x.transpose(0, 1) for x in xs)
    cases = {
        "round": (x, lambda x: through(x, x.round()) * x),
        "straight": (x, lambda x: straight(x) * x),
        "ranged": (x, ranged),
        "unclipped": (x, lambda x: ranged(x, clip=1)),
        "clamp": (x, lambda x: through(x, x.round()).clamp(-1, 1)),
        "ties": (x, lambda x: through(x, x.round()).amax(-1, True)),
        "gelu": (x, F.gelu),
        "geluTanh": (x, lambda x: F.gelu(x, approximate="tanh")),
        "silu": (x, F.silu),
        "rmsNorm": (x, lambda x: F.rms_norm(x, [8], eps=0.1)),
        "layerNorm": (x, lambda x: F.layer_norm(x, [8], eps=0.1)),
        "attention": ([(140, 2, 2), (150, 1, 2), (150, 1, 2)], lambda *xs: attend(*by_head(*xs), 0.7, 20)),
    }
    arrays = {}
    for name, (shapes, function) in cases.items():
        inputs = [normal(*shape).requires_grad_() for shape in shapes]
        output = function(*inputs)
        arrays[f"{name}.cotangent"] = normal(*output.shape)
        for i, gradient in enumerate(torch.autograd.grad(output, inputs, arrays[f"{name}.cotangent"])):
            arrays |= {f"{name}.input.{i}": inputs[i], f"{name}.gradient.{i}": gradient}
    save("operations", arrays)


def whip():
    free = (torch.linalg.qr(normal(12, 12))[0] + 0.1 * normal(12, 12)).float().double().requires_grad_()
    rows = normal(20, 12)
    loss = (-(rows @ torch.linalg.qr(free)[0]).abs()).exp().sum(-1).mean()
    save("whip", dict(free=free, rows=rows, loss=loss, gradient=torch.autograd.grad(loss, free)[0]))


def load(name, quantize):
    """A tiny model that passes K, V and the inputs of its linear layers through `quantize`."""

    def attention(_module, q, k, v, _mask, scaling, **_):
        return quantize(attend(q, quantize(k), quantize(v), scaling)), None

    AttentionInterface.register("quantized", attention)
    model = AutoModelForCausalLM.from_pretrained(FIXTURES / "models" / name, attn_implementation="quantized")
    for path, module in model.named_modules():
        if path.endswith(("q_proj", "k_proj", "v_proj", "c_attn")) or (".mlp." in path and hasattr(module, "weight")):
            module.register_forward_pre_hook(lambda _, inputs: quantize(inputs[0]))
    return model.double().eval().requires_grad_(False)


def spinquant():
    """A Llama with biases whose weights are rotated as the SpinQuant paper draws it."""
    model = load("llama-biased", straight)
    config, w = model.config, dict(model.named_parameters(remove_duplicate=False))
    sizes = [config.hidden_size] + [config.head_dim] * config.num_hidden_layers
    r1, *r2 = rotations = [torch.linalg.qr(normal(n, n))[0].float().double().requires_grad_() for n in sizes]

    def take_gain(norm):
        gain, w[f"{norm}.weight"] = w[f"{norm}.weight"], torch.ones(config.hidden_size)
        return gain

    w["model.embed_tokens.weight"] = w["model.embed_tokens.weight"] @ r1.T
    w["lm_head.weight"] = w["lm_head.weight"] * take_gain("model.norm") @ r1.T
    for layer, local in enumerate(r2):
        at = f"model.layers.{layer}."
        readers = {
            "input_layernorm": ["self_attn.q", "self_attn.k", "self_attn.v"],
            "post_attention_layernorm": ["mlp.gate", "mlp.up"],
        }
        for norm, linears in readers.items():
            gain = take_gain(at + norm)
            w |= {f"{at}{linear}_proj.weight": w[f"{at}{linear}_proj.weight"] * gain @ r1.T for linear in linears}
        of_heads = torch.block_diag(*[local] * config.num_attention_heads)
        of_values = torch.block_diag(*[local] * config.num_key_value_heads)
        w[f"{at}self_attn.o_proj.weight"] = w[f"{at}self_attn.o_proj.weight"] @ of_heads.T
        for linear, turn in [("self_attn.v", of_values), ("self_attn.o", r1), ("mlp.down", r1)]:
            w |= {f"{at}{linear}_proj.{part}": turn @ w[f"{at}{linear}_proj.{part}"] for part in ("weight", "bias")}
    windows = torch.randint(config.vocab_size, (2, TOKENS))
    logits = functional_call(model, w, (windows,), tie_weights=False).logits
    loss = F.cross_entropy(logits[:, :-1].flatten(0, 1), windows[:, 1:].flatten())
    arrays = dict(windows=windows, loss=loss)
    for i, gradient in enumerate(torch.autograd.grad(loss, rotations)):
        arrays |= {f"rotation.{i}": rotations[i], f"gradient.{i}": gradient}
    save("spinquant", arrays)


def clipped(weight, upper, lower, symmetric):
    high, low = weight.amax(1, True) * upper.sigmoid(), weight.amin(1, True) * lower.sigmoid()
    if symmetric:
        return on_grid(weight, torch.maximum(high, -low) / 7, 0, -8, 7)
    scale = (high - low) / 15
    return on_grid(weight, scale, (-low / scale).round(), 0, 15)


def omniquant(symmetric):
    """GPT-2's first block, with every scale and shift, and clipped 4-bit weights."""
    model = load("gpt2", ranged)
    block, hidden, heads = model.transformer.h[0], model.config.n_embd, model.config.n_head
    w = dict(block.named_parameters())
    fused = dict(zip("qkv", zip(w["attn.c_attn.weight"].T.chunk(3), w["attn.c_attn.bias"].chunk(3))))
    single = {"o": "attn.c_proj", "up": "mlp.c_fc", "down": "mlp.c_proj"}
    layers = fused | {name: (w[f"{path}.weight"].T, w[f"{path}.bias"]) for name, path in single.items()}

    p = {}
    for site in ("qkv", "mlp", "o", "key"):
        shape = (hidden,) if site in ("qkv", "mlp") else (heads, hidden // heads)
        p |= {f"{site}.scale": (0.3 * normal(*shape)).exp(), f"{site}.shift": 0.2 * normal(*shape)}
    del p["key.shift"]
    for name, (weight, _) in layers.items():
        p |= {f"{name}.{side}": 2 + normal(len(weight), 1) for side in ("upper", "lower")}
    p = {name: value.float().double().requires_grad_() for name, value in p.items()}

    def divide(name, scale, shift=0):
        layers[name] = (layers[name][0] / scale[:, None], (layers[name][1] - shift) / scale)

    for site, source, readers in [("qkv", "ln_1", "qkv"), ("mlp", "ln_2", ["up"]), ("o", None, "o")]:
        scale, shift = p[f"{site}.scale"].flatten(), p[f"{site}.shift"].flatten()
        layers |= {name: (layers[name][0] * scale, layers[name][1] + layers[name][0] @ shift) for name in readers}
        if source:
            w[f"{source}.weight"] = w[f"{source}.weight"] / scale
            w[f"{source}.bias"] = (w[f"{source}.bias"] - shift) / scale
        else:
            divide("v", scale, shift)
    divide("q", p["key.scale"].flatten())
    divide("k", 1 / p["key.scale"].flatten())
    for path, names in [("attn.c_attn", "qkv"), *((path, [name]) for name, path in single.items())]:
        rounded = [clipped(layers[name][0], p[f"{name}.upper"], p[f"{name}.lower"], symmetric) for name in names]
        w |= {f"{path}.weight": torch.cat(rounded).T, f"{path}.bias": torch.cat([layers[name][1] for name in names])}

    stream, target = normal(TOKENS, hidden), normal(TOKENS, hidden)
    loss = F.mse_loss(functional_call(block, w, (stream[None],)).reshape(target.shape), target)
    arrays = dict(input=stream, target=target, loss=loss)
    for name, gradient in zip(p, torch.autograd.grad(loss, list(p.values()))):
        arrays |= {f"parameter.{name}": p[name], f"gradient.{name}": gradient}
    save(f"omniquant-{'symmetric' if symmetric else 'asymmetric'}", arrays)


def optimizers():
    """Three steps of torch's own SGD and AdamW, on given gradients."""
    start, gradients = 2 + 0.1 * normal(4, 4), normal(3, 4, 4)
    arrays = dict(start=start, gradients=gradients)
    makers = dict(sgd=lambda p: torch.optim.SGD(p, 0.1, 0.9), adam=lambda p: torch.optim.AdamW(p, 0.1, weight_decay=0))
    for name, make in makers.items():
        arrays[name] = start.clone().requires_grad_()
        optimizer = make([arrays[name]])
        for gradient in gradients:
            arrays[name].grad = gradient.clone()
            optimizer.step()
    save("optimizers", arrays)


if __name__ == "__main__":
    for record in [operations, whip, spinquant, lambda: omniquant(True), lambda: omniquant(False), optimizers]:
        torch.manual_seed(0)
        record()
