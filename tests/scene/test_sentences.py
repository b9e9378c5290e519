import pytest
from hypothesis import given
from hypothesis import strategies as st

from dynosim import SceneGraph, tell

MUG = "mug moved from kitchen to bedroom"
TOWEL = "towel removed from bathroom"
BANANA = "banana removed from kitchen"
BOOK = "book added to bedroom"
REMOTE = "tv_remote moved from living room to "
UNDERSTOOD = {
    "I removed the towel from the bathroom because it was too old.": TOWEL,
    "I ate the banana that was in the kitchen": BANANA,
    "The banana has been eaten.": BANANA,
    "The towel in the bathroom is gone": TOWEL,
    "We've thrown the old towel away": TOWEL,
    "I threw out the bathroom towel": TOWEL,
    "Sam got rid of the towel since it wasn't clean": TOWEL,
    "I threw the banana in the trash": BANANA,
    "There is no longer a towel in the bathroom": TOWEL,
    "I took the towel out of the restroom": TOWEL,
    "In the kitchen, I ate the banana": BANANA,
    "I MOVED THE CUP FROM THE KITCHEN TO THE BEDROOM!": MUG,
    "I moved the mug to the bedroom from the kitchen": MUG,
    "I moved the mug in the kitchen to the bedroom": MUG,
    "I took the mug from the kitchen and put it in the bedroom": MUG,
    "I picked up the mug in the kitchen, then left it on the bed": MUG,
    "I took the mug out of the kitchen and into the bedroom": MUG,
    "I put the mug from the counter on the bed": MUG,
    "The mug is now in the bedroom": MUG,
    "The mug's in the bedroom now": MUG,
    "The mug was carried to the bedroom by Sam": MUG,
    "I brought my coffee mug over to the bedroom this morning": MUG,
    "I moved the cup from the kitchen to the table in the living room": "mug moved from kitchen to living room",
    "I moved the remote from the table to the sofa's arm": REMOTE + "living room",
    "I left the remote control on the kitchen counter": REMOTE + "kitchen",
    "I moved the plate on the couch to the kitchen": "plate moved from living room to kitchen",
    "I moved the chair from the lounge to the bedroom": "chair moved from living room to bedroom",
    "I moved one of the chairs from the kitchen to the bedroom": "chair moved from kitchen to bedroom",
    "I put a book on top of the bed": BOOK,
    "I bought a new book and put it in the bedroom": BOOK,
    "I bought a book for my son and left it on the bed": BOOK,
    "There's a book in the bedroom": BOOK,
    "A book was added to the bedroom": BOOK,
    "I added a theremin to the bedroom": "theremin added to bedroom",
    "I put another cup in the bathroom": "mug added to bathroom",
    "I put two books in the bedroom": f"{BOOK}; {BOOK}",
    "I removed the chairs from the kitchen": "chair removed from kitchen; chair removed from kitchen",
    "I threw away both plates": "plate removed from living room; plate removed from living room",
    "I ate the banana and moved the mug to the bedroom": f"{BANANA}; {MUG}",
    "I removed the towel and the banana": f"{TOWEL}; {BANANA}",
    "I removed the towel. Then I put a book on the bed.": f"{TOWEL}; {BOOK}",
    "I moved the mug and the remote to the bedroom": f"{MUG}; {REMOTE}bedroom",
    "I moved the mug to the bedroom and the remote to the kitchen": f"{MUG}; {REMOTE}kitchen",
    "I ate the banana, and the mug is in the bedroom": f"{BANANA}; {MUG}",
}
REFUSED = {
    "I didn't move the mug to the bedroom": "negated",
    "Nobody ate the banana": "negated",
    "Did you move the mug to the bedroom?": "question",
    "I will move the mug to the bedroom": "future",
    "I might have eaten the banana": "uncertain",
    "Take the mug to the bedroom": "request",
    "I moved the chair to the bedroom": "ambiguous",
    "I removed the chair from the kitchen": "ambiguous",
    "I moved the mug": "where",
    "I moved the mug to the garage": "not a known room",
    "I moved the unicorn to the bedroom": "no unicorn",
    "I removed the towel from the kitchen": "no towel in the kitchen",
    "I removed the towel from the spaceship": "not a known",
    "I ate the banana and removed the piano": "no piano",
    "I put some books in the bedroom": "how many",
    "I removed five chairs": "only 3",
    "I washed the mug in the bathroom": "nothing",
    "The weather is nice": "nothing",
    "": "nothing",
}


@pytest.mark.parametrize("sentence", UNDERSTOOD)
def test_sentences_are_understood(home, sentence):
    assert tell(home, sentence).summary == UNDERSTOOD[sentence]


@pytest.mark.parametrize("sentence", REFUSED)
def test_a_refusal_changes_nothing_and_says_why(home, sentence):
    before = home.model_dump()
    assert REFUSED[sentence] in tell(home, sentence).reason
    assert home.model_dump() == before


@given(st.lists(st.sampled_from(" ".join([*UNDERSTOOD, "0 ² 99999999999 , . _"]).split()), max_size=12))
def test_any_words_are_understood_or_refused(request, words):
    graph = SceneGraph.load(request.config.rootpath / "tests/samples/scene-v1.json")
    told = tell(graph, " ".join(words))
    assert bool(told.changes) != bool(told.reason)
    assert told.changes == graph.changes


def test_the_command_saves_a_change_that_gives_only_the_room(cli, home):
    home.save("home.json")
    (change,) = cli("scene", "tell", "home.json", "I put the mug on the bed", "--out", "new.json", "--json").json[
        "changes"
    ]
    expected = {
        "action": "moved",
        "object": "mug",
        "source_room": "kitchen",
        "target_room": "bedroom",
        "source": "speech",
    }
    assert change.items() >= expected.items()
    (mug,) = SceneGraph.load("new.json").find("mug", room="bedroom", support="bed")
    assert (mug.located, mug.history, mug.attributes) == (False, [(0, 1, 1, 0.9)], {"grasp": "handle"})
