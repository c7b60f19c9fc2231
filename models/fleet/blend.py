"""Online weights for several experts, per meter and key lead."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..core.names import FORMER, PRIORS
from ..core.spec import Spec
from ..core.state import Description, Stateful
from ..core.window import Window
from .pending import Pending

_OTHER_PRIOR = 0.2
_RATE = 0.1  # up to an hour ahead
_TOLL = 0.03  # the same
_MEMORY_DAYS = 14
_ERROR_DAYS = 4
_LARGEST_STEP = 0.5
_LARGEST_LEAD = 9.0  # in logarithms: no expert falls so far behind that it cannot return


class Blend(Stateful):
    """Exponentiated gradient descent on the blend's squared error, with a pull back to the prior weights.

    An expert gains weight when more of it would have helped, so one that is poor alone still counts if it errs
    differently from the others. It must have helped by more than a toll on its distance from the blend, or chance alone
    would carry a poor one up. Further ahead, errors last for hours and are known late, so the rate falls and the toll
    rises with the root of the lead.

    Experts are the middle axis: (meter, expert, lead).
    """

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        self._pending = self.parts["ledger"] = Pending(spec, width=1 + len(spec.experts))  # the blend, and each expert
        self._log_prior = (
            torch.tensor([(PRIORS | FORMER).get(name, _OTHER_PRIOR) for name in spec.experts]).log().to(spec.device)
        )
        caution = torch.tensor(self._pending.leads / spec.hour).clamp(min=1).sqrt().float().to(spec.device)[:, None]
        self._rate, self._toll = _RATE / caution, _TOLL * caution

    def describe(self) -> Description:
        return {**super().describe(), "leads": self.spec.leads, "experts": list(self.spec.experts)}

    def restore(self, saved: Mapping[str, NDArray[Any]], described: Description) -> None:
        """Weights go by name, so an expert that is new starts at its prior and the others keep theirs."""
        then, now = described.get("experts", []), list(self.spec.experts)
        if then != now and described["version"] == self.version and {"merit", "ledger.entries"} <= saved.keys():
            columns = np.array([then.index(name) if name in then else -1 for name in now])
            merit = np.where(columns < 0, 0, saved["merit"][..., columns])
            entries = {name: saved[name][..., np.append(0, 1 + columns)] for name in saved if name.endswith("entries")}
            for array in entries.values():
                array[..., 1:][..., columns < 0] = np.nan
            saved, described = {**saved, "merit": merit, **entries}, {**described, "experts": now}
        super().restore(saved, described)

    def new_rows(self, meters: Sequence[str]) -> dict[str, Tensor]:
        keys = (len(meters), len(self._pending.leads))
        return {
            "merit": torch.zeros(*keys, len(self._log_prior)),  # the logarithm of weight over prior
            "squared": torch.zeros(*keys, 2),  # decaying sums of 1 and of the blend's squared errors
        }

    def learn(self, window: Window) -> None:
        self.zero(window.rows.start + window.stepped, "merit", "squared")
        merit, squared = self.rows["merit"][window.rows], self.rows["squared"][window.rows]
        for entries, found, load in self._pending.lessons(window):
            counts = found.float()[..., None]
            blend = entries[..., :1]
            error = load[:, None, None] - blend
            squared.lerp_(
                torch.cat([torch.ones_like(error), error.square()], -1), counts / (_ERROR_DAYS * self.spec.day)
            )
            apart = entries[..., 1:] - blend
            gain = (error - self._toll * apart) * apart * squared[..., :1] / (squared[..., 1:] + 1e-20)
            step = (self._rate * gain).nan_to_num_().clamp_(-_LARGEST_STEP, _LARGEST_STEP) / self.spec.hour**0.5
            merit.addcmul_(counts, step - merit / (_MEMORY_DAYS * self.spec.day)).clamp_(-_LARGEST_LEAD, _LARGEST_LEAD)

    def weights(self, window: Window, present: Tensor) -> Tensor:
        """They add up to 1 over the experts that are `present`, a (meter, expert, lead) mask."""
        at_keys = (self.rows["merit"][window.rows] + self._log_prior).exp()
        weights = self._pending.spread(at_keys / at_keys.sum(-1, keepdim=True)).transpose(1, 2) * present
        return weights / weights.sum(1, keepdim=True)

    def remember(self, window: Window, mean: Tensor, means: Tensor) -> None:
        """Note the (meter, lead) blend and its experts' means, which are NaN where they gave none."""
        self._pending.write(window, torch.cat([mean[:, None], means], 1)[..., self._pending.index].transpose(1, 2))
