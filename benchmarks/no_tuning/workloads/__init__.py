"""The workloads, in three sets. The constants of `auto` and `fit` are chosen on the first alone."""

from benchmarks.no_tuning.training import Workload
from benchmarks.no_tuning.workloads import (
    blind,
    fine_tuning,
    held_out,
    images,
    noiseless,
    probabilistic,
    science,
    tables,
    text,
    unusual,
)


def _pretrained(load: object, steps: int, batch_size: int, rate: float) -> Workload:
    return Workload(load, steps, batch_size, "cross entropy", rate)


TUNING = {
    "MLP": Workload(images.mlp, 1200, 64, "accuracy"),
    "transformer": Workload(text.transformer, 1000, 16, "cross entropy"),
    "adult": Workload(tables.adult, 1500, 64, "cross entropy"),
    "deep plain network": Workload(images.deep_plain, 4000, 8, "cross entropy"),
    "LoRA": Workload(images.lora, 500, 32, "cross entropy"),
    "image fit": Workload(images.sine_fit, 1000, 256, "PSNR"),
    "density": Workload(probabilistic.density, 1500, 64, "negative log-likelihood"),
    "marginal likelihood": Workload(probabilistic.gaussian_process, 100, 1, "negative evidence"),
    "large targets": Workload(tables.large_targets, 2000, 32, "RMSE"),
    "rare positives": Workload(tables.rare_positives, 3000, 64, "cross entropy"),
    "small embeddings": Workload(text.word_embeddings, 1000, 256, "cross entropy"),
    "next character": Workload(text.next_character, 10_000, 2, "cross entropy"),
    "policy gradient": Workload(science.pendulum, 300, 1, "return"),
    "ResNet": Workload(images.resnet, 600, 32, "accuracy"),
    "completion": Workload(tables.completion, 3500, 128, "RMSE"),
    "autoencoder": Workload(images.autoencoder, 1500, 32, "RMSE"),
    "fine-tuning": Workload(images.fine_tuning, 300, 32, "cross entropy"),
    "recurrent network": Workload(text.recurrent, 1000, 16, "cross entropy"),
    "physics-informed": Workload(science.poisson_equation, 2000, 1, "log₁₀ error"),
    "variational inference": Workload(probabilistic.variational, 2000, 128, "negative ELBO"),
    "flow matching": Workload(probabilistic.flow_matching, 10_000, 16, "squared error"),
    "VAE": Workload(probabilistic.vae, 1500, 32, "negative ELBO"),
    "topics": Workload(text.topics, 500, 256, "cross entropy"),
    "linear regression": Workload(tables.linear_regression, 1000, 32, "RMSE"),
    "forecast": Workload(tables.forecast, 5000, 2, "absolute error"),
    "mixer": Workload(images.mixer, 1000, 16, "cross entropy"),
    "two tasks": Workload(images.two_tasks, 2000, 32, "weighted loss"),
    "splatting": Workload(images.splatting, 1000, 256, "PSNR"),
    "sparse ranking": Workload(text.sparse_ranking, 1600, 2048, "ranking loss"),
    "ResNet-18": _pretrained(fine_tuning.resnet18, 150, 32, 3e-3),
    "MiniLM": _pretrained(fine_tuning.minilm, 100, 16, 3e-4),
    "DistilGPT-2": _pretrained(fine_tuning.gpt, 50, 4, 3e-4),
    "DistilGPT-2 by LoRA": _pretrained(fine_tuning.gpt_lora, 60, 4, 1e-2),
    "SmolLM2": _pretrained(fine_tuning.smol, 50, 2, 1e-4),
}
HELD_OUT = {
    "convolutional": Workload(held_out.convolutional, 1000, 32, "cross entropy"),
    "experts": Workload(held_out.experts, 2000, 32, "cross entropy"),
    "half precision": Workload(held_out.half_precision, 1500, 64, "cross entropy"),
    "contrastive": Workload(held_out.contrastive, 1000, 50, "cross entropy"),
    "bag of words": Workload(held_out.bag_of_words, 1000, 32, "cross entropy"),
    "mixture density": Workload(held_out.mixture_density, 2000, 64, "negative log-likelihood"),
    "quantiles": Workload(held_out.quantiles, 800, 32, "pinball loss"),
    "counts": Workload(held_out.counts, 2000, 32, "negative log-likelihood"),
    "dynamics": Workload(held_out.dynamics, 1000, 32, "squared error"),
    "routed experts": Workload(held_out.routed_experts, 1000, 32, "cross entropy"),
    "preferences": Workload(held_out.preferences, 800, 16, "DPO loss"),
    "DINOv2": _pretrained(fine_tuning.dino, 80, 16, 1e-4),
    "E5": _pretrained(fine_tuning.e5, 80, 12, 3e-4),
}
# Other kinds of job than a model that trains on clean batches for long.
OTHER_TUNING = {
    "layout": Workload(noiseless.layout, 200, 1, "stress"),
    "deblurring": Workload(noiseless.deblurring, 300, 1, "PSNR"),
    "charges": Workload(noiseless.charges, 200, 1, "energy"),
    "Sylvester equation": Workload(noiseless.sylvester, 300, 1, "log₁₀ error"),
    "surface": Workload(noiseless.surface, 1000, 1, "log₁₀ error"),
    "corrupt rows": Workload(unusual.corrupt_rows, 2000, 32, "RMSE"),
    "masked classes": Workload(unusual.masked_classes, 500, 32, "cross entropy"),
    "clamped": Workload(unusual.clamped, 500, 1, "squared error"),
    "style transfer": Workload(unusual.style_transfer, 50, 1, "weighted loss"),
    "distant solution": Workload(unusual.distant, 100, 1, "squared error"),
    "ten steps": Workload(images.digits, 10, 256, "cross entropy"),
    "thirty steps": Workload(images.autoencoder, 30, 128, "RMSE"),
}
OTHER_HELD_OUT = {
    "tomography": Workload(noiseless.tomography, 300, 1, "PSNR"),
    "hanging chain": Workload(noiseless.hanging_chain, 500, 1, "energy"),
    "matrix root": Workload(noiseless.matrix_root, 300, 1, "log₁₀ error"),
    "steering": Workload(noiseless.steering, 200, 1, "cost"),
    "hologram": Workload(unusual.hologram, 200, 1, "log₁₀ error"),
    "twenty steps": Workload(held_out.quantiles, 20, 128, "pinball loss"),
}
BLIND = {
    "graph": Workload(blind.graph, 200, 1, "cross entropy"),
    "survival": Workload(blind.survival, 1000, 100, "negative partial likelihood"),
    "ranking": Workload(blind.ranking, 1500, 16, "hinge loss"),
    "transcription": Workload(blind.transcription, 1000, 16, "CTC loss"),
    "meta-learning": Workload(blind.meta_learning, 2000, 8, "squared error"),
    "neural operator": Workload(blind.neural_operator, 1000, 16, "squared error"),
}
QUICK = {"digits": Workload(images.digits, 150, 32, "cross entropy")}
WORKLOADS = TUNING | HELD_OUT | OTHER_TUNING | OTHER_HELD_OUT | BLIND | QUICK
