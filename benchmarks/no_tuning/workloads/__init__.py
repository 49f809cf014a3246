"""The workloads, in two halves. The constants of `polyax.auto` are chosen on the first alone."""

from benchmarks.no_tuning.training import Workload
from benchmarks.no_tuning.workloads import images, probabilistic, science, tables, text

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
}
HELD_OUT = {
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
}
QUICK = {"digits": Workload(images.digits, 150, 32, "cross entropy")}
WORKLOADS = TUNING | HELD_OUT | QUICK
