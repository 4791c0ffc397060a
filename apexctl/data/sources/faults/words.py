"""The words in which inspectors call a part good or faulty."""

import contextlib
import functools
import re
import unicodedata
from collections.abc import Collection, Sequence
from typing import Literal

from apexctl.data.sources.listing import class_name, split_named

Meaning = Literal["good", "maybe good", "faulty", "maybe faulty", "defect"]
_GOODS, _FAULTS = ("good", "maybe good"), ("faulty", "maybe faulty")


def words_of(name: str) -> list[str]:
    """In lower case and without accents, numbers or signs: "NichtOK_2" has "nicht" and "ok"."""
    spaced = unicodedata.normalize("NFKD", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).casefold()
    return re.findall(r"[^\W\d_]+", "".join(char for char in spaced if not unicodedata.combining(char)))


def _vocabulary(text: str) -> frozenset[str]:
    return frozenset("".join(words_of(entry)) for entry in text.split())


_GOOD = _vocabulary(
    "good ok okay normal nominal pass passed accept accepted acceptable conforming conform compliant intact flawless "
    "faultless gut gutteil gutteile io in-ordnung bon bons bonne bonnes conforme conformes bueno buenos "
    "buena buenas buono buoni buona buone bom bons boa boas aprovado goed dobre dobry iyi sağlam годные годный норма "
    "良品 良 正常 合格 合格品 好品 양품 정상 합격"
)
# These are also signs, breeds and the like, so they count only beside a name for faults.
_MAYBE_GOOD = _vocabulary(
    "go free golden clean perfect correct approved qualified healthy fresh sound whole standard regular inlier in-spec"
)
_FAULTY = _vocabulary(
    "bad defect defects defective defectives defected faulty reject rejects rejected anomaly anomalies anomalous "
    "abnormal abnormals nonconforming nonconformity flawed schlecht schlechtteil schlechtteile ausschuss defekt "
    "fehlerhaft défaut défauts défectueux défectueuses rebut rebuts anomalie defecto defectos defectuoso defectuosos "
    "defectuosa defectuosas rechazo rechazados difetto difetti difettoso difettosi scarti defeito defeitos defeituoso "
    "refugo afkeur wadliwe hatalı kusurlu брак дефект дефекты 不良 不良品 異常 异常 不合格 不合格品 缺陷 欠陥 瑕疵 "
    "次品 불량 불량품 비정상 불합격"
)
# These are also languages, currencies and the like, so they count only beside a good name.
_MAYBE_FAULTY = _vocabulary(
    "ng nok nio ko nc def fail fails failed failure failures fault faults flaw flaws scrap rework outlier outliers "
    "anormal fehler mauvais mauvaise mauvaises malo malos mala malas scarto ruim ruins reprovado fout slecht złe 坏品 "
    "imperfect incorrect wrong error errors substandard irregular out-of-spec diseased rotten spoiled"
)
# These are ordinary classes where no name is good, as in a set of kinds of defect.
_DEFECTS = _vocabulary(
    "scratch scratches scratched crack cracks cracked dent dents dented broken break damage damaged bent hole holes "
    "blowhole stain stains stained chipped burr burrs rust rusty corrosion contamination contaminated dirt dirty "
    "missing misplaced deformed torn fray pit pitting porosity inclusion leak kratzer riss delle rayure fissure "
    "blemish blemished grieta graffio 划痕 裂纹 傷 キズ 汚れ 欠け"
)
_NEGATIONS = ("no", "non", "not", "un", "without", "nicht", "ohne", "sans", "sin", "senza", "sem", "не", "без", "无")
_FILLERS = _vocabulary(
    "dir folder image images img imgs photo photos picture pictures pics sample samples part parts piece pieces item "
    "items product products data set class is has teile bilder piezas pezzi peças 画像 图片"
)
_TRUE = {"1", "true", "yes", "y", "t", "x", "ja", "wahr", "oui", "vrai", "si", "sí", "verdadero", "vero"}
_FALSE = {"0", "false", "no", "n", "f", "nein", "falsch", "non", "faux", "falso"}
_EMPTY = {"", "none", "-", "na", "n/a", "#n/a", "nan", "null"}
_OUTCOME = re.compile(
    r"(inspection|qc|qa)?(status|result|verdict|judge?ment|decision|disposition|outcome|quality|condition|check|okng|)"
    "|(pruf)?ergebnis|befund|resultat|resultado|esito|判定|結果|结果"
)
_COUNTS = ("n", "num", "number", "of", "count")


def _telling(name: str) -> tuple[str, ...]:
    return tuple(word for word in words_of(name) if word not in _FILLERS and not split_named(word))


def _meaning(words: Sequence[str]) -> Meaning | None:
    key = "".join(words)
    listed: dict[Meaning, frozenset[str]] = {
        "good": _GOOD,
        "maybe good": _MAYBE_GOOD,
        "faulty": _FAULTY,
        "maybe faulty": _MAYBE_FAULTY,
        "defect": _DEFECTS,
    }
    keys = {key, *(key.removesuffix(filler) for filler in ("parts", "images", "samples"))}
    if found := next((meaning for meaning, vocabulary in listed.items() if keys & vocabulary), None):
        return found
    for negated in {key.removesuffix("free"), key.removesuffix("frei"), *map(key.removeprefix, _NEGATIONS)} - {key}:
        if negated in _GOOD or (negated in _MAYBE_GOOD and not key.endswith("free")):
            return "maybe faulty"
        if negated in _FAULTY | _MAYBE_FAULTY | _DEFECTS:
            return "good"
    return None


@functools.lru_cache(maxsize=4096)
def _read(name: str) -> tuple[Meaning | None, frozenset[str]]:
    """What the longest telling phrase at either end of a name means, and the words that are left."""
    words = _telling(name)
    for length in range(len(words), 0, -1):
        ends = ((words[-length:], words[:-length]), (words[:length], words[length:]))
        if found := [(meaning, frozenset(rest)) for phrase, rest in ends if (meaning := _meaning(phrase))]:
            return min(found, key=lambda each: each[0] in _GOODS)  # "crack_normal" is a crack
    return None, frozenset(words)


def names_good(name: str) -> bool:
    """Whether it says "good" and nothing else, as "OK", "normal_dir" and "defect-free" do."""
    return _read(name) == ("good", frozenset())


def sort_names(levels: Sequence[Collection[str]]) -> dict[str, bool]:
    """For each name that tells, whether it stands for faulty images. A level holds names that are alternatives.

    A longer name tells only beside its twin: "def_front" beside "ok_front" and "nut_bad" beside "nut", but not
    "black_hole" beside "mountain_pass".
    """
    read = {name: _read(name) for level in levels for name in level}
    good = {rest for meaning, rest in read.values() if meaning in _GOODS}
    surely_good = any(meaning == "good" for meaning, _ in read.values())
    found: dict[str, bool] = {}
    for level in levels:
        others = [name for name in level if read[name][0] not in _GOODS and _telling(name)]
        twinned = [name for name in others if read[name][0] and any(rest <= read[name][1] for rest in good)]
        defects = [name for name in twinned if read[name][0] == "defect"]
        if defects and (3 * len(twinned) >= len(others) if surely_good else 2 * len(twinned) > len(others)):
            # The good ones stand beside kinds of defect, and no list has the names of them all.
            twinned = others if any(read[name][0] in _GOODS for name in level) else twinned
        else:
            twinned = [name for name in twinned if name not in defects]
        alone = _FAULTS if len(level) == 1 else ("faulty",)
        plain = {rest for meaning, rest in map(read.__getitem__, level) if not meaning and rest}
        for name in others:
            meaning, rest = read[name]
            if name in twinned or (meaning in alone and not rest) or (meaning in _FAULTS and rest in plain):
                found[name] = True
    rests = [read[name][1] for name in found]
    return found | {n: False for n, (m, rest) in read.items() if m in _GOODS and any(rest <= r for r in rests)}


def may_tell_faults(header: str) -> bool:
    """Whether a table's column is named as one that holds an inspection's outcome."""
    return bool(_header_meaning(header)) or bool((key := "".join(_telling(header))) and _OUTCOME.fullmatch(key))


def _header_meaning(header: str) -> Meaning | None:
    meaning = _meaning([w for w in _telling(header) if w not in ("type", "kind", "name", "code", "label", *_COUNTS)])
    return None if meaning == "maybe good" else meaning


def faults_in_column(header: str, cells: Collection[str]) -> dict[str, str]:
    """The cells of a column such as "is_defective", "defect_type" or "result" that say faulty, each with its fault."""
    if not may_tell_faults(header):
        return {}
    meaning, texts = _header_meaning(header), {cell: class_name(cell) for cell in set(cells)}
    plain = {cell: _plain(text) for cell, text in texts.items()}
    yes, no, empty = ({cell for cell in texts if plain[cell] in words} for words in (_TRUE, _FALSE, _EMPTY))
    odd = texts.keys() - yes - no - empty
    if meaning == "good" and (not odd or (yes and no)):  # a cell such as "?" does not say that it passed
        return dict.fromkeys(no, f"not {header}") | {cell: f"{header} {texts[cell]}" for cell in odd}
    if meaning in (*_FAULTS, "defect") and not odd:
        return dict.fromkeys(yes, header)
    sound = no | empty | {cell for cell in odd if names_good(cell)}
    if meaning in _FAULTS and sound and not any("." in plain[cell] for cell in odd - sound):
        counts = any(word in _COUNTS for word in words_of(header))
        kinds = {cell: text if words_of(text) and cell in odd else f"{header} {text}" for cell, text in texts.items()}
        return {cell: header if counts else kind for cell, kind in kinds.items() if cell not in sound}
    faulty = sort_names([set(texts.values()) - {""}])
    return {cell: text for cell, text in texts.items() if faulty.get(text)}


def _plain(text: str) -> str:
    """One spelling for "1", "1.0" and "1,00", and for "Yes" and "YES"."""
    text = unicodedata.normalize("NFKC", text).casefold()
    with contextlib.suppress(ValueError):
        return f"{float(text.replace(',', '.')):g}"
    return text
