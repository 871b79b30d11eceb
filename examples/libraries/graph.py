"""A PyTorch Geometric graph: classifying its nodes against smoothness along its edges.

Needs: pip install torch_geometric
"""

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch_geometric.data import Data
from torch_geometric.nn import GCN
from torch_geometric.utils import stochastic_blockmodel_graph

import torchfront


def outputs(model: nn.Module, graph: Data, mask: Tensor) -> dict[str, Tensor]:
    logits = model(graph.x, graph.edge_index)
    source, target = logits.softmax(1)[graph.edge_index]
    return {
        "loss": F.cross_entropy(logits[mask], graph.y[mask]),
        "roughness": (source - target).square().sum(1).mean(),
        "accuracy": (logits.argmax(1) == graph.y)[mask].float().mean(),
    }


torch.manual_seed(0)
labels = torch.arange(3).repeat_interleave(200)
edges = stochastic_blockmodel_graph([200] * 3, 0.004 + 0.012 * torch.eye(3))
graph = Data(x=F.one_hot(labels, 16) + torch.randn(600, 16), edge_index=edges, y=labels)
train = torch.rand(600) < 0.6

# Nodes cannot be cut into rows, so the validation data is the same graph with another mask.
front = torchfront.FPD_NMT(
    torchfront.Objectives(GCN(16, 16, num_layers=2, out_channels=3, dropout=0.2), outputs),
    data=(graph, train),
    validation=(graph, ~train),
    early_stopping=True,
    metrics="accuracy",
    maximize="accuracy",
).run(max_seconds=10)
print(front)
