import openpyxl
import pandas as pd
import pytest

from mne_lme.study.events.keys import as_scheme, read_key

KEY = """NumericalValue,EmotionLabel,EmotionCode,ActorCode,NewPrecedingCode
50,Angry,3,1,301
51,Angry,3,2,302
10,Happy,6,1,601
"""


def key_from(tmp_path, text, **options):
    (tmp_path / "key.csv").write_text(text, encoding="utf-8")
    return read_key(tmp_path / "key.csv", **options)


@pytest.mark.parametrize(
    "text",
    [
        KEY,
        "Faces, second version\n\n" + KEY.replace(",", ";"),
        KEY.replace("EmotionLabel", "emotion label").replace("ActorCode", "ACTOR_CODE"),
        KEY.replace("50,", "5.0E+01,").replace(",1,", ",01,").replace("302", "302.0"),
        KEY.replace("50,", "S 50,").replace("51,", "S 51,").replace("10,", "S 10,"),
        KEY.replace("NewPrecedingCode", "Notes"),
        KEY.replace("ActorCode", "Notes"),
    ],
)
def test_a_key_however_it_is_typed(tmp_path, text):
    scheme = key_from(tmp_path, text)
    assert scheme.decode(30207) == {"emotion": "Angry", "actor": "02", "presentation": 7}
    assert scheme.triggers == {50: 301, 51: 302, 10: 601}
    with pytest.raises(ValueError, match="602, which the key lacks"):
        scheme.decode(60201)


def test_another_layout_is_worked_out_from_the_values(tmp_path):
    text = "CueCode,CueLabel,WordCode,WordLabel,Code\n1,on,104,cat,1041\n2,off,217,dog,2172\n"
    scheme = key_from(tmp_path, text, presentation_digits=1)
    assert scheme.decode(21723) == {"word": "dog", "cue": "off", "presentation": 3}


def test_a_data_frame_is_a_key(tmp_path):
    expected = key_from(tmp_path, KEY)
    assert as_scheme(pd.read_csv(tmp_path / "key.csv")) == expected


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("302", "303", r"303 on line 3 .*emotion 3, actor 2"),
        ("302", "3020", "3020 on line 3"),
        ("51,Angry", "51,angry", "'angry' on line 3 .*'Angry' above"),
        ("51,", "50,", "trigger 50 stands for 302 on line 3"),
        ("51,", "n/a,", "'n/a' in column 'NumericalValue', line 3"),
        ("Happy", "", "EmotionLabel is empty on line 4"),
        ("6,1,", "6,1.5,", "not a whole number"),
        ("EmotionLabel", "Feeling", "no column such as EmotionLabel"),
        ("EmotionLabel", "MoodLabel", "'MoodLabel' but no matching column"),
    ],
)
def test_a_faulty_key_names_the_fault(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        key_from(tmp_path, KEY.replace(old, new))


def test_several_experiments_need_a_choice(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["EmotionLabel", "What the face shows"])
    for title, text in (("One", KEY), ("Two", KEY.replace("Happy", "Glad"))):
        sheet = book.create_sheet(title)
        for line in text.splitlines():
            sheet.append(line.split(","))
    book.save(tmp_path / "key.xlsx")
    with pytest.raises(ValueError, match=r"sheets 'One', 'Two'.*sheet="):
        read_key(tmp_path / "key.xlsx")
    assert read_key(tmp_path / "key.xlsx", sheet="Two").decode(60101)["emotion"] == "Glad"


def test_the_workbooks_of_heise_et_al(data_dir):
    real = read_key(data_dir / "heise2022" / "LME_EventMarkerMappingKey.xlsx")
    assert real.labels == {"emotion": {3: "Angry", 5: "Fear", 6: "Happy", 8: "Neutral"}}
    assert (len(real.triggers), real.triggers[50], real.triggers[24]) == (20, 301, 805)
    simulated = read_key(data_dir / "heise2022" / "LMESimulation_EventMarkerMappingKey.xlsx")
    assert simulated.decode(60510) == {"emotion": "A", "actor": "05", "presentation": 10}
