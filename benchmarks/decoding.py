"""12-megapixel JPEGs to 224 px, on one core."""

import io

from PIL import Image

from apexctl.data.images.decode import Decoder
from benchmarks.photos import PHOTOS, camera_jpeg
from benchmarks.timing import compare

if __name__ == "__main__":
    files = [camera_jpeg(photo) for photo in PHOTOS]
    print("Files of", " and ".join(f"{len(file) / 1e6:.1f} MB" for file in files))
    rivals = {
        "Pillow open and resize": lambda: [Image.open(io.BytesIO(file)).resize((224, 224)) for file in files],
        "apexctl": lambda: [Decoder(224)(file) for file in files],
    }
    compare(rivals, len(files), "images", rounds=15)
