import numpy as np
import pytest
from helpers import ARM, write_arm
from hypothesis import given
from hypothesis import strategies as st

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.data import MotionData, SeriesData, WaveData
from memtorch_eqprop.formats.motion import format_motion, read_motion, without_jumps
from memtorch_eqprop.formats.skeleton import read_skeleton

MOTION = "7\nroot 0 0 0 1 2 3\nupper 0 0 0\nlower 0\n8\nlower 90\nROOT 90 0 0 0 0 0\nupper 0 0 0\n"


def read(folder, motion=MOTION, skeleton=ARM):
    (folder / "a.asf").write_bytes(skeleton.encode())
    (folder / "b.amc").write_bytes(motion.encode())
    skeleton = read_skeleton(folder / "a.asf")
    return skeleton, read_motion(folder / "b.amc", skeleton)


@pytest.mark.parametrize(
    "motion",
    [
        MOTION,
        "# a comment\n:FULLY-SPECIFIED\n:DEGREES\n\n" + MOTION.replace("\n", " \r\n"),
        ":RADIANS\r" + MOTION.replace("90", str(np.pi / 2)).replace("\n", "\r"),
    ],
)
def test_forward_kinematics_worked_out_on_paper(tmp_path, motion):
    skeleton, poses = read(tmp_path, motion)
    ends = skeleton.joints(poses)
    # The root turns x into y. The lower bone's own y axis is the world's z, so it turns y into -x.
    assert ends["upper"] == pytest.approx(np.array([[3, 2, 3], [0, 2, 0]]))
    assert ends["lower"] == pytest.approx(np.array([[4, 2, 3], [-1, 2, 0]]))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "0 0\nupper 0 0 0\n",
            "0 0\n",
            "b.amc, line 7: frame 8 and the first frame differ in upper",
        ),
        ("lower 90", "lower 90 1", "line 6: lower has 2 values, but 1"),
        ("lower 90", "tail 90", "line 6: the skeleton has no bone tail"),
        ("lower 90", "lower nan", "line 6: a value of lower"),
        ("8\n", "6\n", "line 5: frame 6 follows frame 7"),
        ("8\n", "", "line 5: a frame number is missing"),
        (MOTION, "", "before its second frame"),
        ("length 2", "length two", "a.asf, line 9: cannot read this length"),
        ("upper lower", "upper lowr", "no bone lowr"),
        ("upper lower", "", "joins every bone"),
    ],
)
def test_faults_are_located(tmp_path, old, new, message):
    with pytest.raises(InputError) as caught:
        read(tmp_path, MOTION.replace(old, new), ARM.replace(old, new))
    assert message in str(caught.value)


@given(st.integers(0, 1000))
def test_removing_jumps_keeps_the_poses(tmp_path_factory, seed):
    skeleton, random = read(tmp_path_factory.mktemp("arm"))[0], np.random.default_rng(seed)
    angles = random.uniform(-180, 180, 3) + random.uniform(-5, 15, (60, 3)).cumsum(0)
    angles[:, 1] = 60 * np.sin(np.radians(angles[:, 1]))
    switched = np.where(random.random((60, 1)) < 0.3, angles * [1, -1, 1] + 180, angles)
    poses = {"upper": (switched + 180) % 360 - 180, "lower": angles[:, :1] % 360}
    smooth = without_jumps(poses, skeleton)
    assert max(np.abs(np.diff(values, axis=0)).max() for values in smooth.values()) < 20
    assert skeleton.joints(smooth)["lower"] == pytest.approx(skeleton.joints(poses)["lower"])


def test_constant_channels_are_left_out_and_come_back(tmp_path):
    movement = MotionData(path=str(write_arm(tmp_path))).block
    assert movement.scores.shape[1] == 3 and movement.degrees_off(movement.scores) == 0
    _, again = read(tmp_path, format_motion(movement.poses_from(movement.scores)))
    for name, values in movement.poses.items():
        assert again[name] == pytest.approx(values, abs=1e-3)


@pytest.mark.parametrize(("name", "frames"), [("49_02", 2085), ("01_01", 2751), ("09_02", 130)])
def test_real_captures_stand_on_their_feet(real_data, name, frames):
    path = real_data("cmu_mocap") / "cmu_mocap" / f"{name}.amc"
    movement = MotionData(path=str(path), frames=None).block
    ends = movement.skeleton.joints(movement.poses)
    assert len(movement.scores) == frames and sum(v.shape[1] for v in movement.poses.values()) == 62
    assert (
        abs(np.minimum(ends["ltoes"], ends["rtoes"])[:, 1].min())
        < 2
        < 12
        < ends["head"][:, 1].min()
    )


@pytest.mark.parametrize(
    "text",
    [
        "0.5\n-1\n2\n0\n",
        "0.5, -1, 2, 0",
        "0,5\n-1\n2\n0\n",
        'My signal\n\n"time","volts"\n(s),(V)\n0,0.5\n0.1,-1\n\n0.2,"2"\n0.3,0,\n',
        "t;y\r\n0;0,5\r\n0,1;-1\r\n0,2;2\r\n0,3;0\r\n;\r\n",
        "# t y\n1 5e-1\n2  -1\n3 2\n4 0\n",
    ],
)
def test_signals_as_people_save_them(tmp_path, text):
    (tmp_path / "mine.csv").write_bytes(text.encode("utf-16"))
    waves = WaveData(path=str(tmp_path / "mine.csv"), period=4).block.values
    assert waves.flatten().tolist() == [0.5, -1, 2, 0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a\n1\nn/a\n5\n3\n", "line 3: 'n/a' in column 'a'"),
        ("0.1,2\n0.3\n0.4,1\n0.2,7\n", "line 2: '' in column 'column 2'"),
        ("t,y\nn/a,0.5\n1,2.5\n2,1\n3,4\n4,0\n", "line 2: 'n/a' in column 't'"),
        ("0,5\n1,25\n", "decimal comma"),
        ("only words\n", "no rows below its names"),
    ],
)
def test_bad_tables_are_located(tmp_path, text, message):
    (tmp_path / "mine.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        SeriesData(str(tmp_path / "mine.csv")).read_channels()
