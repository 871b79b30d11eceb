"""One TensorBoard event file, written in the caller's thread.

SummaryWriter writes from a thread of its own, where a full disk cannot be caught and a killed
run loses its queue. This uses the same record writer and messages, and holds no file open.
"""

import io
import os
import time
from collections.abc import Mapping
from typing import Any

import numpy as np


class EventFile:
    def __init__(self, folder: str, first_step: int) -> None:
        from tensorboard.compat.proto.event_pb2 import SessionLog

        os.makedirs(folder, exist_ok=True)
        # TensorBoard reads a folder's files in the order of their names.
        seconds, nanoseconds = divmod(time.time_ns(), 10**9)
        self._path = os.path.join(folder, f"events.out.tfevents.{seconds}.{nanoseconds:09d}")
        self._write(file_version="brain.Event:2")
        # This hides what an earlier file logged from here on, as a run killed after its
        # checkpoint has, so that no curve runs backwards.
        self._write(step=first_step, session_log=SessionLog(status=SessionLog.START))

    def scalars(self, step: int, values: Mapping[str, float]) -> None:
        entries = [{"tag": tag, "simple_value": value} for tag, value in values.items()]
        self._write(step=step, summary={"value": entries})

    def text(self, step: int, tag: str, text: str) -> None:
        from torch.utils.tensorboard import summary

        self._write(step=step, summary=summary.text(tag, text))

    def image(self, step: int, tag: str, pixels: np.ndarray) -> None:
        from matplotlib.image import imsave

        # torch's summary.image takes several times as long, which leaves time for fewer pictures.
        imsave(png := io.BytesIO(), pixels, format="png", pil_kwargs={"compress_level": 1})
        height, width, _ = pixels.shape
        image = {"height": height, "width": width, "encoded_image_string": png.getvalue()}
        self._write(step=step, summary={"value": [{"tag": tag, "image": image}]})

    def _write(self, **fields: Any) -> None:
        from tensorboard.compat.proto.event_pb2 import Event
        from tensorboard.summary.writer.record_writer import RecordWriter

        with open(self._path, "ab") as file:
            RecordWriter(file).write(Event(wall_time=time.time(), **fields).SerializeToString())
