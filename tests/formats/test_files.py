import pytest

from dynosim import InputError, load_scenario
from dynosim.formats.files import atomic_path, write_text


def test_a_failed_write_leaves_the_earlier_file_whole(write, tmp_path):
    path = write("kept.txt", "earlier")
    with pytest.raises(InputError, match="No space"), atomic_path(path, overwrite=True) as temporary:
        temporary.write_text("half")
        raise OSError(28, "No space left on device")
    assert path.read_text() == "earlier"
    assert list(tmp_path.iterdir()) == [path]


def test_nothing_is_overwritten_without_force(write):
    with pytest.raises(InputError, match="--force"):
        write_text(write("kept.txt", "earlier"), "later")


def test_an_empty_description_is_no_error(write):
    assert load_scenario(write("bare.yaml", "description:\ntime_limit: 3\n")).description == ""
