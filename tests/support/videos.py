"""Made-up videos and stacks."""

import io
from fractions import Fraction

import av
from PIL import TiffImagePlugin


def write_video(target, pictures, rate=10, times=None, codec="libx264", kind=None, prepare=None, **options):
    """`times` are in seconds, for a variable rate. `prepare` may change the stream; `options` are the container's."""
    with av.open(target, "w", format=kind, container_options=options) as container:
        stream = container.add_stream(codec, rate)
        stream.width, stream.height = pictures[0].size
        stream.codec_context.thread_count = 1
        if times:
            stream.codec_context.time_base = Fraction(1, 1000)
        if prepare:
            prepare(stream)
        for index, picture in enumerate(pictures):
            frame = av.VideoFrame.from_image(picture)
            frame.pts = round(1000 * times[index]) if times else index
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return target


def tiff(*pages, **options):
    """A page is a picture, or a picture and its tags."""
    buffer = io.BytesIO()
    with TiffImagePlugin.AppendingTiffWriter(buffer) as writer:
        for page in pages:
            picture, tags = page if isinstance(page, tuple) else (page, {})
            picture.save(writer, "TIFF", tiffinfo=tags, **options)
            writer.newFrame()
    return buffer.getvalue()
