"""`dynosim track` on tables that need --columns or --skip-bad-rows."""

import pytest

TABLE = (
    "time,agent_type,id,x,y,theta",
    [row for k in range(8) for row in (f"{k / 10},robot,0,{k / 20},0,0", f"{k / 10},pedestrian,1,3,{k / 10},")],
)
LOG = (
    "time,kind,id,v,omega,range,bearing",
    [row for k in range(8) for row in (f"{k / 10},odometry,,0.5,0,,", f"{k / 10},person,1,,,{3 - k / 20},0")],
)
BAD_IN_TABLE = ["0.8,robot,0,0.4,0,NaN", "0.35,pedestrian,1,3,0,", "0.1,pedestrian,1,9,9,", "0.9,robot"]
BAD_IN_LOG = ["0.3,odometry,,,0,,", "0.3,person,2,,,-1,0", "0.3,person,3,,,2,n/a", "0.9,odom"]


@pytest.mark.parametrize(("clean", "bad"), [(TABLE, BAD_IN_TABLE), (LOG, BAD_IN_LOG)])
def test_the_flags_give_the_estimates_of_the_clean_file(cli, write, tmp_path, clean, bad):
    header, rows = clean

    def estimates(name, lines, *flags):
        cli(
            "track",
            write(f"{name}.csv", "\n".join(lines)),
            "--prior",
            "cvm",
            "--out",
            tmp_path / f"{name}.out.csv",
            *flags,
        )
        return (tmp_path / f"{name}.out.csv").read_text()

    expected = estimates("clean", [header, *rows])
    foreign = ",".join(f"c{letter}" for letter in "abcdefg"[: header.count(",") + 1])
    assert estimates("messy", [foreign, *rows, *bad], "--columns", header, "--skip-bad-rows") == expected
    for row in bad:
        refused = cli("track", write("bad.csv", "\n".join([header, *rows, row])), "--prior", "cvm")
        assert refused.code == 2 and "line 18" in refused.err and "--skip-bad-rows" in refused.err
