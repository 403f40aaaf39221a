import pytest

from ppdzd_blocks.blocks import Profile


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("profiles") / "log.csv"

    def read(text, *arguments, encoding="utf-8", **options):
        path.write_bytes(text.encode(encoding))
        return Profile.from_csv(path, *arguments, **options)

    return read
