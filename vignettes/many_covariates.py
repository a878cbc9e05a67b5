# %% [markdown]
# # Many covariates: thousands of genes, a few hundred patients
#
# **The question.** Which of several thousand genes, measured once at entry, go with the course of three outcomes?
#
# The study is simulated: twenty genes matter, all of them weakly.

# %%
import os

import joblib
import matplotlib.pyplot as plt
from dask.distributed import Client, LocalCluster

import ajlstat

QUICK = os.environ.get("AJLSTAT_QUICK") == "1"

study = ajlstat.simulate("W1", seed=2, n=300, p=1000 if QUICK else 5000, s=20, K=3)
visits = study.data[["id", "t", "y1", "y2", "y3"]]
genes = study.data.drop(columns=["t", "y1", "y2", "y3"]).drop_duplicates("id")
print(f"visits: {visits.shape}, genes: {genes.shape}")

# %% [markdown]
# ## The call
#
# The genes go in as `baseline`, one row a patient, and are never repeated for each visit. `tv(.)` makes every column
# that has no other job a candidate. The default selection is strict, and keeps few genes. `fdr=0.1` accepts that about
# one in ten of those kept is false, and finds more.

# %%
model = ajlstat.ajl("y1 + y2 + y3 ~ tv(.)", visits, time="t", groups="id", baseline=genes)
results = model.fit(fdr=0.1, progress=False)
print(results.summary())
for name, kept in (("strict", model.fit(progress=False).selected_terms), ("fdr=0.1", results.selected_terms)):
    print(f"{name}: {len(kept)} genes kept, of which {len(set(kept) & set(study.true_terms))} are true")

# %% [markdown]
# The summary lists what was kept and counts the rest. `results.terms` has a row for every gene, with the
# `reason` for each that is out. The first screen is a group lasso,
# and each support along its path is judged by its refit:

# %%
results.plot_tuning()
plt.show()

# %% [markdown]
# ## The bootstrap, on a cluster
#
# With this many candidates, how stable the selection is says more than any one p-value. Each resample is a whole new
# analysis, so they are worth spreading out. Any Dask cluster will do in place of the local one. The result depends on
# the seed alone, and the data go to each worker once.
#
# Dask starts its workers by importing the script again, hence the guard.

# %%
if __name__ == "__main__":
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster), joblib.parallel_config(backend="dask"):
        resampled = results.bootstrap(n_boot=4 if QUICK else 40, seed=1, progress=False)

    frequency = resampled.selection_frequency.nlargest(15)
    colors = ["C0" if gene in study.true_terms else "0.7" for gene in frequency.index]
    panel = frequency.plot.bar(color=colors, figsize=(7, 3), rot=0, fontsize=8)
    panel.set(xlabel="gene (the true ones in blue)", ylabel="share of resamples")
    plt.show()

# %% [markdown]
# ## What not to conclude
#
# - A selection frequency is not the probability that a gene matters. A resample holds only about two
#   thirds of the patients, so a weak gene is found less often. Look for a gap between the stable genes and the rest.
# - Of two nearly identical genes, one is kept and the other "stands in for" it. That one is not cleared.
# - A weak gene is kept when chance has made it look strong. Its estimate is shrunk to allow for that, so it is
#   smaller than a regression on the kept genes would give.
# - The bar for one gene rises with the number of candidates. A gene that you care about beforehand belongs in the
#   formula with `select=False` and a stated shape.
