"""The commands' options, and the reading of their values. It imports nothing slow."""

from __future__ import annotations

import argparse
import re
from collections.abc import Iterable
from functools import cache
from typing import TYPE_CHECKING, Any, NoReturn

from tagloss._errors import TagLossError
from tagloss._version import __version__

if TYPE_CHECKING:
    from scipy.stats.distributions import rv_frozen

# Options by the name of the keyword that each stands for.
Keywords = dict[str, Any]
# Written out, since importing them would make --help slow. A test holds them to the library's.
MODELS = ("annual", "conditional", "grouped", "hazard", "histories", "mortality", "simultaneous")
CURVES = ("exponential", "weibull", "gamma", "kirkwood", "wetherall", "wetherall_limit")
# The column of ones that --no-time adds, since records are built and checked with a time.
ONE_PERIOD = "tagloss_period"
_SAMPLING = ("draws", "chains", "tune", "target_accept", "seed")
_PRIOR = re.compile(r"(?P<name>.+)=\s*(?:stats\.)?(?P<family>\w+)\s*\((?P<numbers>[^()]*)\)\s*")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """Stop with one line, where argparse would print a screen of usage."""
        self.exit(2, f"tagloss: error: {message}. See '{self.prog} --help'.\n")


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of all the commands."""
    parser = _Parser(
        prog="tagloss",
        description="Tag-shedding rates from double-tagging experiments.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"tagloss {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, usage: str, text: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            name, help=text, description=text, usage=f"%(prog)s {usage}", allow_abbrev=False
        )
        sub.add_argument("file", metavar="FILE", help="a text table or a workbook; - for stdin")
        sub.add_argument("--format", choices=("text", "json", "csv"), default="text")
        return sub

    analyse = command(
        "analyse", "FILE [options]", "Fit the usual models, and give the answer averaged over them."
    )
    _add_analysis(analyse)
    fit = command("fit", "FILE FORMULA... [options]", "Fit one formula, or compare several.")
    _add_model(fit)
    _add_sampling(fit)
    check = command(
        "check", "FILE [options]", "Say what a file holds, and suggest the command for it."
    )
    check.add_argument("--model", choices=("histories",), help="check the file for survival")
    check.add_argument("--all", action="store_true", help="list every problem and every column")
    check.set_defaults(formulas=[])
    for each in (analyse, fit):
        _add_output(each)
    for each in (analyse, fit, check):
        _add_columns(each)
        _add_releases(each)
        _add_status_and_counts(each)
        _add_tag_numbers(each)
        _add_survival(each, inp_covariates=each is not analyse)
        _add_reading(each)
    return parser


@cache
def keywords_of(command: str) -> frozenset[str]:
    """Return the keywords for which a command has an option."""
    positional = ["FILE", "FORMULA"] if command == "fit" else ["FILE"]
    names = set(vars(build_parser().parse_args([command, *positional])))
    if command == "analyse":
        # It has a default for this, but no option.
        names.remove("model")
    return frozenset(names - {"command", "file", "formulas"})


def _add_analysis(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--covariates", type=_items, metavar="COLUMN,...", help="what shedding may depend on")
    add("--group", metavar="COLUMN", help="taggers or the like, which get a random effect")
    add("--odds-ratio", type=float, metavar="RATIO", help="also answer for tags lost together")
    add("--all", action="store_true", help="print every age, group and model")
    _add_exact(parser)
    parser.set_defaults(formulas=[], model=None)


def _add_output(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--report", metavar="PATH", help="also write a .docx, .html, .tex or .md report")
    add("--ages", type=_times, metavar="AGE,...", help="the tag ages at which to give retention")
    add("--for-tags", type=_items, metavar="LABEL,...", help="the tags for which to give it: A,AA")
    add("--time-unit", metavar="UNIT", help="show times and rates in this unit")
    add("--alpha", type=float, default=0.05, help="0.05 gives 95%% intervals")


def _add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "formulas",
        nargs="+",
        metavar="FORMULA",
        help='such as "shed ~ sex; retain ~ 1"; it is run as code',
    )
    model = parser.add_argument_group("model")
    add = model.add_argument
    add("--model", choices=MODELS, help="conditional, or simultaneous given --releases")
    add("--curve", choices=CURVES, help="exponential by default")
    add("--fixed", type=pairs, metavar="NAME=VALUE,...", help="parameters to hold: shed_A=0")
    add("--trials", type=pairs, metavar="NAME=S/N,...", help="side experiments: retain=45/50")
    add("--link", choices=("log", "identity"), help="for --model hazard")
    add("--duration", type=float, help="the study's length, for --model mortality")
    add("--effort", metavar="FILE", help="start, end and effort by period, for --model mortality")
    add("--exploitation", type=_times, metavar="TIME,...", help="give it between these: 0,1,2")
    add("--breaks", type=_times, metavar="TIME,...", help="where a function of time jumps")
    add("--within", choices=("midpoint", "average"), help="for --model grouped")
    _add_exact(parser)


def _add_exact(parser: argparse.ArgumentParser) -> None:
    add = parser.add_mutually_exclusive_group().add_argument
    add("--exact", action="store_const", const=True, help="each loss happened at its row's time")
    add("--exact-column", dest="exact", metavar="COLUMN", help="which losses did")


def _add_sampling(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("a posterior, in place of maximum likelihood").add_argument
    add("--sample", action="store_true", help="sample; each option below implies it")
    add("--prior", action="append", metavar="NAME=PRIOR", help='"retain=beta(9,1)"; repeat it')
    add("--draws", type=int, metavar="N", help="the draws of each chain: 1000")
    add("--chains", type=int, metavar="N", help="the number of chains: 4")
    add("--tune", type=int, metavar="N", help="the draws with which each chain tunes itself: 300")
    add("--target-accept", type=float, metavar="SHARE", help="nearer to 1 for shorter steps")
    add("--seed", type=int, metavar="N", help="for the same draws each time")


def _add_columns(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("columns")
    add = group.add_argument
    add("--released", metavar="COLUMN|LABEL", help="tags at release, or one label for all rows")
    add("--recaptured", metavar="COLUMN", help="tags at recapture")
    timing = group.add_mutually_exclusive_group().add_argument
    timing("--time", metavar="COLUMN", help="tag age at recapture")
    timing("--no-time", dest="time", action="store_const", const=ONE_PERIOD, help="one period")
    add("--count", metavar="COLUMN", help="animals in each row")
    add("--entry", metavar="COLUMN", help="tag age at re-release")
    add("--animal", metavar="COLUMN", help="ids that say which rows are one animal")
    add("--long", type=pairs, metavar="NAME=PATTERN,...", help="stack columns: date=date#")
    add = group.add_mutually_exclusive_group().add_argument
    add("--permanent", action="store_const", const=True, help="all are known without their tags")
    add("--permanent-column", dest="permanent", metavar="COLUMN", help="which animals are")


def _add_releases(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the numbers released").add_argument
    add("--releases", metavar="LABEL=N,...|FILE|COLUMN", help="as in A=1000,AA=200")
    add("--strata", type=_items, metavar="COLUMN,...", help="their cohorts")
    add("--release-time", metavar="COLUMN", help="each cohort's year, as in a triangle of returns")


def _add_status_and_counts(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("status codes, dates, or a wide table of counts").add_argument
    add("--status", metavar="COLUMN", help="the column of codes")
    add("--codes", type=pairs, metavar="CODE=LABEL,...", help="tags present: 2=AA,1=A,0=none,UNK=")
    add("--outcomes", type=pairs, metavar="LABEL=COLUMN,...", help="counts: AA=both,A=one")
    add("--interval", type=_items, metavar="FROM,TO", help="the columns that bound each period")
    add("--release-date", type=_items, metavar="COLUMN|Y,M,D|DATE", help="in place of --time")
    add("--recapture-date", type=_items, metavar="COLUMN|Y,M,D", help="in place of --time")
    add("--unit", help="of the fitted times: years (default for dates), months, weeks, days, hours")
    add("--errors", choices=("raise", "drop"), help="stop at faulty rows (default), or go on")


def _add_tag_numbers(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("logs, two tables of tag numbers, or histories").add_argument
    add("--tags", type=_tags, metavar="COLUMN=TYPE,...|TYPES", help="left=L,right=R; histories: LR")
    add("--date", type=_items, metavar="COLUMN|Y,M,D", help="the date of each sighting in a log")
    add("--recaptures", metavar="FILE", help="the recaptures, if FILE holds the releases")
    add("--recapture-tags", type=_items, metavar="COLUMN,...", help="if they have other names")
    add("--recapture-animal", metavar="COLUMN", help="if the ids have another name")
    add("--new-tags", type=pairs, metavar="NEW=OLD,...", help="columns of replacement tags")
    add("--lost", type=_items, metavar="CELL,...", help="more cells that mean no tag")
    add("--unknown", type=_items, metavar="CELL,...", help="more cells that mean not read")
    add("--came-back", choices=("problem", "overlooked"), help="what a tag that comes back is")
    add("--by", type=_items, metavar="COLUMN,...", help="link numbers only within these")
    add("--max-gap", type=float, metavar="TIME", help="link numbers across at most this time")
    add("--history", type=_items, metavar="COLUMN,...", help="histories, or one column an occasion")
    add("--times", type=_items, metavar="TIME,...", help="the number or date of each occasion")


def _add_survival(parser: argparse.ArgumentParser, *, inp_covariates: bool) -> None:
    group = parser.add_argument_group("more on capture histories")
    add = group.add_argument
    add("--removed", metavar="COLUMN", help="which animals were not let go when last seen")
    add("--occasions", metavar="FILE", help="covariates, with a row for each occasion")
    add("--season", metavar="COLUMN", help="the season of each sighting in a log; or use --date")
    add("--seasons", type=_items, metavar="SEASON,...", help="every season surveyed, in order")
    add("--groups", type=_items, metavar="LABEL,...", help="the counts of a MARK .inp file")
    if inp_covariates:
        add("--covariates", type=_items, metavar="NAME,...", help="the numbers after those counts")


def _add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the file")
    add = group.add_argument
    add("--names", type=_items, metavar="NAME,...", help="the columns of a file with no header")
    add("--header", type=int, metavar="LINE", help="the header's line, counting from 1")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--columns", type=_items, metavar="COLUMN,...", help="read only these and those named")
    add("--text", type=_items, metavar="COLUMN,...", help="columns to keep as written")
    add("--na-values", type=_items, metavar="MARK,...", help="more marks for a missing value")
    add("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    add("--sep", type=_separator, help="the separator")
    add("--encoding", help="if not UTF-8, UTF-16 or cp1252")
    add = group.add_mutually_exclusive_group().add_argument
    add("--dayfirst", action="store_const", const=True, help="01/02/2020 is in February")
    add("--monthfirst", dest="dayfirst", action="store_const", const=False, help="it is in January")


def _separator(text: str) -> str:
    return "\t" if text in ("tab", r"\t") else text


def _times(text: str) -> list[float]:
    try:
        return [float(item) for item in _items(text)]
    except ValueError:
        raise argparse.ArgumentTypeError("takes numbers, as in 0,1,2.5") from None


def _items(text: str) -> list[str]:
    return [item.strip() for item in text.split(",")]


def _tags(text: str) -> dict[str, str] | list[str] | str:
    if "=" in text:
        return pairs(text)
    return _items(text) if "," in text else text


def pairs(text: str) -> dict[str, str]:
    """Read ``a=1,b=2``."""
    found = {}
    for item in _items(text):
        name, _, value = item.partition("=")
        if item.count("=") != 1 or name.strip() in found:
            raise argparse.ArgumentTypeError(
                f"{text!r} must be NAME=VALUE pairs joined by commas, with each name once"
            )
        found[name.strip()] = value.strip()
    return found


def number_or_text(text: str) -> float | str:
    """Return a number, if the text is one."""
    try:
        return float(text)
    except ValueError:
        return text


def flag(keyword: str) -> str:
    """Spell a keyword as an option."""
    return f"--{keyword.replace('_', '-')}"


def given(options: argparse.Namespace, names: Iterable[str]) -> Keywords:
    """Return those of the named options that were given."""
    values = vars(options)
    return {name: values[name] for name in names if values.get(name) is not None}


def sampling_keywords(options: argparse.Namespace) -> Keywords | None:
    """Return the keywords of ``sample``, or None if no posterior is asked for."""
    keywords = given(options, _SAMPLING)
    priors = {}
    for text in options.prior or ():
        name, prior = _read_prior(text)
        if name in priors:
            raise TagLossError("--prior gives one name twice. Keep one.")
        priors[name] = prior
    if keywords.get("seed", 0) < 0:
        raise TagLossError("--seed must be 0 or more.")
    if not (options.sample or keywords or priors):
        return None
    return {**keywords, "priors": priors}


def _read_prior(text: str) -> tuple[str, rv_frozen]:
    """Read ``shed=gamma(2, scale=0.05)``, without running it as code."""
    # Imported here, so that checking a file does not wait for it.
    from scipy import stats

    refusal = TagLossError(
        f"--prior {text!r} must be a name and a continuous distribution of scipy.stats with its "
        'numbers, as in "shed=gamma(2, scale=0.05)". Repeat --prior for each prior.'
    )
    found = _PRIOR.fullmatch(text)
    if found is None:
        raise refusal
    family = getattr(stats, found["family"], None)
    if not isinstance(family, stats.rv_continuous):
        raise refusal
    positional = []
    named = {}
    try:
        for argument in filter(None, _items(found["numbers"])):
            keyword, _, number = argument.rpartition("=")
            if keyword:
                named[keyword.strip()] = float(number)
            else:
                positional.append(float(number))
        return found["name"].strip(), family(*positional, **named)
    except (TypeError, ValueError):
        raise refusal from None
