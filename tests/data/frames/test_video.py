import io
import sys
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest
from PIL import Image, ImageOps
from support.images import picture, scene
from support.videos import write_video

from apexctl.data.frames.video import HEAD_BYTES, is_video, seconds_of, video_frames
from apexctl.errors import ImageError

CLIP = [picture(index // 5, index, 64) for index in range(40)]
KINDS = [
    ("a.mp4", "libx264", {"movflags": "faststart"}),
    ("a.mov", "libx264", {"movflags": "frag_keyframe+empty_moov"}),
    ("a.mkv", "libx264", {}),
    ("a.webm", "libvpx-vp9", {}),
    ("a.avi", "mpeg4", {}),
    ("a.flv", "libx264", {}),
    ("a.wmv", "wmv2", {}),
    ("a.ts", "libx264", {}),
]


def read(source, every=None):
    """The frames, and the error that ended them."""
    frames = []
    try:
        frames.extend(
            video_frames(io.BytesIO(source if isinstance(source, bytes) else Path(source).read_bytes()), every)
        )
    except ImageError as error:
        return frames, str(error)
    return frames, None


def gap(first, second):
    return np.abs(np.asarray(first, float) - np.asarray(second, float)).mean()


@pytest.mark.parametrize(("name", "codec", "options"), KINDS)
def test_every_frame_comes_in_order_with_its_time(name, codec, options):
    frames, error = read(write_video(name, CLIP, codec=codec, **options))
    assert error is None
    assert [(frame.index, frame.time) for frame in frames] == [(i, pytest.approx(i / 10)) for i in range(40)]
    assert max(gap(frame.load(), original) for frame, original in zip(frames, CLIP, strict=True)) < 15
    assert is_video(name, Path(name).read_bytes()[:HEAD_BYTES])
    assert seconds_of(io.BytesIO(Path(name).read_bytes())) == pytest.approx(4, abs=0.3)


def test_a_bare_stream_gets_times_from_its_rate():
    frames, error = read(write_video("a.h264", CLIP))
    assert (len(frames), frames[-1].time, error) == (40, pytest.approx(3.9), None)


def test_every_follows_the_clock_and_not_the_count_of_frames():
    times = [0, 0.1, 0.2, 0.3, 0.6, 0.65, 2.5, 2.55, 2.6, 2.7]
    write_video("a.mkv", CLIP[:10], times=times)
    assert [frame.time for frame in read("a.mkv")[0]] == times
    assert [(frame.index, frame.time) for frame in read("a.mkv", 0.2)[0]] == [
        (0, 0),
        (2, 0.2),
        (4, 0.6),
        (6, 2.5),
        (8, 2.6),
    ]


def test_a_spliced_recording_whose_clock_restarts_is_sampled_to_its_end():
    content = Path(write_video("a.ts", CLIP)).read_bytes()
    assert [frame.index for frame in read(content + content, 2)[0]][:2] == [0, 20]
    assert read(content + content, 2)[0][-1].index > 50


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("degrees", [0, 90, 180, 270])
def test_frames_are_turned_as_the_file_says(degrees, mirrored):
    stored = scene(0, (64, 48))
    write_video("a.mp4", [stored], prepare=lambda stream: stream.set_display_rotation(degrees, hflip=mirrored))
    turned = stored.rotate(degrees, expand=True)
    assert gap(read("a.mp4")[0][0].load(), ImageOps.mirror(turned) if mirrored else turned) < 20


def test_oblong_pixels_are_made_square():
    def widen(stream):
        stream.codec_context.sample_aspect_ratio = Fraction(3, 2)

    assert read(write_video("a.mp4", CLIP[:1], prepare=widen))[0][0].load().size == (96, 64)


def test_colours_follow_the_matrix_that_the_file_names():
    green = Image.new("RGB", (32, 32), (30, 200, 60))
    with av.open("a.mp4", "w") as container:
        stream = container.add_stream("libx264", 10, width=32, height=32, options={"colorspace": "bt709"})
        frame = av.VideoFrame.from_image(green).reformat(format="yuv420p", dst_colorspace="ITU709", dst_color_range=1)
        container.mux([*stream.encode(frame), *stream.encode()])
    assert gap(read("a.mp4")[0][0].load(), green) < 3


@pytest.mark.parametrize(("name", "codec", "options"), KINDS[:-1])
def test_a_cut_off_file_gives_its_good_frames_and_then_an_error(name, codec, options):
    content = Path(
        write_video(name, [scene(index, (64, 64)) for index in range(40)], codec=codec, **options)
    ).read_bytes()
    whole = {frame.time: frame.load() for frame in read(content)[0]}
    for share in (0.55, 0.8):
        frames, error = read(content[: int(share * len(content))])
        assert "cut short" in error or "damaged" in error
        assert 5 < len(frames) < 40
        assert all(gap(frame.load(), whole[frame.time]) == 0 for frame in frames)


def test_a_clip_that_was_trimmed_by_an_edit_list_or_whose_sound_lasts_longer_is_whole():
    assert read(write_video("trimmed.mp4", CLIP, times=[index / 10 - 0.5 for index in range(40)]))[1] is None
    with av.open("a.mkv", "w") as container:
        stream = container.add_stream("libx264", 10, width=64, height=64)
        sound = container.add_stream("pcm_s16le", 8000, layout="mono")
        container.mux([*stream.encode(av.VideoFrame.from_image(CLIP[0])), *stream.encode()])
        silence = av.AudioFrame.from_ndarray(np.zeros((1, 24000), np.int16), layout="mono")
        silence.sample_rate, silence.pts = 8000, 0
        container.mux(sound.encode(silence))
    assert read("a.mkv")[1] is None


def test_what_is_no_video_says_so():
    unfinished = Path(write_video("a.mp4", CLIP)).read_bytes()[:3000]
    assert "before its index was written" in read(unfinished)[1]
    assert read(b"") == ([], "the file is empty")
    assert not is_video("app.ts", b"Greeting = 1" * 50)


def test_a_playlist_named_as_a_video_opens_no_other_file():
    write_video("other.mp4", CLIP)
    assert read(b"ffconcat version 1.0\nfile other.mp4\n")[0] == []


def test_without_pyav_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "av", None)
    assert '"video" extra' in read(b"anything")[1]
