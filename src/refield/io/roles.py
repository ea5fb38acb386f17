"""The roles that catalogue columns play, and which column plays which."""

import re
from collections.abc import Collection, Mapping, Sequence

from refield.io.tables.table import Table, simplified
from refield.support.errors import InputError, suggest

#: The usual headings of each role besides its own name, as `simplified` leaves them.
USUAL_NAMES = {
    "ra": "raj2000 radeg ra2000 raicrs alpha alphaj2000 alphawinj2000 rightascension ragal rahms",
    "dec": "de dej2000 decj2000 dedeg decdeg dec2000 deicrs decl declination delta deltaj2000 "
    "deltawinj2000 decgal decdms",
    "l": "glon gl lon long longitude gall lgal galon gallon lii glondeg ldeg",
    "b": "glat gb lat latitude galb bgal galat gallat bii glatdeg bdeg",
    "sgl": "sglon sglong sgldeg",
    "sgb": "sglat sgbdeg",
    "redshift": "z zspec specz zobs zhelio zhel zcmb zphot photoz",
    "cz": "czhelio czhel czcmb vhelio vhel vcmb v3k vh hrv czobs",
    "mu": "dm distmod modulus distancemodulus dmzp dmav mush0es",
    "mu_error": "muerr emu dmu sigmamu musigma errmu edm dmerr dmerror distmoderr distmoderror "
    "edmzp edmav mush0eserrdiag mush0eserr",
    "logdist": "eta logdistratio logdistanceratio logdistcorr",
    "logdist_error": "logdisterr elogdist logdistratioerr logdistcorrerr etaerr etaerror eeta "
    "sigmaeta",
    "velocity": "vpec pv peculiarvelocity vpeculiar",
    "velocity_error": "velocityerr evpec vpecerr vpecerror pverr pverror epv sigmav verr verror",
    "x": "posx xpos pos1 position1 positions1 coordinates1 coords1 xyz1",
    "y": "posy ypos pos2 position2 positions2 coordinates2 coords2 xyz2",
    "z": "posz zpos pos3 position3 positions3 coordinates3 coords3 xyz3",
    "e1": "g1 gamma1 shear1 ellipticity1 eps1 epsilon1",
    "e2": "g2 gamma2 shear2 ellipticity2 eps2 epsilon2",
    "weight": "w wt weights wgt",
    "m": "mbias multiplicativebias shearbias shearbiasm",
    "m1": "mbias1 shearbiasm1",
    "m2": "mbias2 shearbiasm2",
    "c1": "cbias1 additivebias1 shearbiasc1",
    "c2": "cbias2 additivebias2 shearbiasc2",
    "r11": "response11 mcalr11",
    "r22": "response22 mcalr22",
    "bin": "zbin tomobin tomographicbin redshiftbin",
}
# HSC's columns end in these, after a prefix that differs between its releases.
_HSC_ENDINGS = {
    "e1": "e1",
    "e2": "e2",
    "weight": "derivedweight|derivedshapeweight",
    "m": "derivedshearbiasm",
    "c1": "derivedshearbiasc1",
    "c2": "derivedshearbiasc2",
    "distortion_rms": "derivedrmse",
}
# Of several usual headings these win: the frame of the CMB, and Cosmicflows-4's calibrated moduli.
_PREFERRED = ("zcmb", "czcmb", "vcmb", "v3k", "dmzp", "edmzp")
# This one even wins over the role's own name. SDSS PV corrects it for the richness of groups.
_CORRECTED = ("logdistcorr",)


def parse_columns(text: str | Mapping[str, str] | None) -> dict[str, str]:
    """``role=name,...`` as a dictionary."""
    if not isinstance(text, str):
        return dict(text or {})
    given: dict[str, str] = {}
    for pair in filter(str.strip, text.split(",")):
        role, _, name = (part.strip() for part in pair.partition("="))
        if not name or role.lower() in given:
            raise InputError(f"--columns {text}: give each role once, as in ra=ALPHA,dec=DELTA.")
        given[role.lower()] = name
    return given


def has_role(table: Table, role: str, given: str | Mapping[str, str] | None) -> bool:
    """Whether a column is named for it, or has one of its usual names."""
    return role in parse_columns(given) or bool(_usual(table, role))


def assign_roles(
    table: Table, needs: Sequence[str], optional: Sequence[str], given: Mapping[str, str]
) -> dict[str, int]:
    """The column of each role, for one alternative of each need and for any optional role."""
    known = {role for need in needs for role in need.replace("|", " ").split()} | set(optional)
    for role in given:
        if role not in known:
            raise InputError(f"--columns: there is no role '{role}' here. {suggest(role, known)}")
    declined = {role for role in optional if given.get(role, "").lower() == "none"}
    named = {role: table.index(name) for role, name in given.items() if role not in declined}
    for role, column in named.items():
        table.declare_unit(column, given[role])
    for role in ("l", "b"):  # Supergalactic angles stay so, whatever they are given as.
        if {f"sg{role}"} <= known - named.keys() and named.get(role) in _usual(table, f"sg{role}"):
            named[f"sg{role}"] = named.pop(role)
    candidates = {
        role: [named[role]] if role in named else _usual(table, role, set(named.values()))
        for role in known
    }
    _pair_errors(table, candidates, named)
    for role in declined:
        for column in candidates[role]:
            table.pass_over(column, "--columns leaves it out")
        candidates[role] = []
    roles = [role for need in needs for role in _choose(table, need, candidates, named)]
    roles += [role for role in optional if candidates[role]]
    if unused := [role for role in named if role not in roles]:
        raise InputError(f"--columns: '{unused[0]}' does not go with {', '.join(roles)}. Drop one.")
    for role in roles:
        if len(candidates[role]) > 1:
            names = [table.names[n] for n in candidates[role]]
            raise table.source.error(
                f"'{role}' could be column {' or '.join(names)}. Choose with, for example, "
                f"--columns {role}={names[0] if len(set(names)) > 1 else candidates[role][0] + 1}."
            )
    chosen = {role: candidates[role][0] for role in roles}
    if len(set(chosen.values())) < len(chosen):
        raise table.source.error("one column is given two roles. Check --columns.")
    return chosen


def _pair_errors(table: Table, candidates: dict[str, list[int]], named: Mapping[str, int]) -> None:
    """A measurement and its error go together, where their headings show which belongs to which."""
    names = [simplified(name) for name in table.names]

    def errors_of(column: int) -> list[int]:
        stem = names[column]
        spellings = (f"{stem}err", f"{stem}error", f"e{stem}", f"err{stem}", f"sigma{stem}")
        return [n for n, name in enumerate(names) if name in spellings]

    for role in (role for role in candidates if f"{role}_error" in candidates):
        error = f"{role}_error"
        if error in named and role not in named:
            owners = [n for n in range(len(names)) if named[error] in errors_of(n)]
            candidates[role] = owners or candidates[role]
        elif error not in named and len(candidates[role]) == 1:
            candidates[error] = errors_of(candidates[role][0]) or candidates[error]


def _usual(table: Table, role: str, taken: Collection[int] = ()) -> list[int]:
    """The columns that fit a role best: by its name, a usual name, or one with additions."""
    names = {n: simplified(name) for n, name in enumerate(table.names) if n not in taken}
    own, usual = simplified(role), USUAL_NAMES.get(role, "").split()
    if role == "logdist" and (found := [n for n, name in names.items() if name in _CORRECTED]):
        return found
    hsc = rf"i(shapehsm|hsmshape)regauss({_HSC_ENDINGS.get(role, '$^')})"
    if found := [n for n, name in names.items() if re.fullmatch(hsc, name)]:
        return found
    # B is as often a magnitude, so there a fuller name goes first.
    for tier in (usual, [own]) if role in ("l", "b") else ([own], usual):
        if found := [n for n, name in names.items() if name in tier]:
            return [n for n in found if names[n] in _PREFERRED] or found
    # Astropy names the columns of a SkyCoord as in "coord.ra".
    last = {n: simplified(table.names[n].rpartition(".")[2]) for n in names}
    bare = {n: re.sub(r"group|b?1950", "", name) for n, name in last.items()}
    return [n for n, name in bare.items() if name in (own, *usual)]


def _choose(
    table: Table, need: str, candidates: Mapping[str, list[int]], named: Mapping[str, int]
) -> list[str]:
    alternatives = [part.split() for part in need.split("|")]
    complete = [roles for roles in alternatives if all(candidates[role] for role in roles)]
    if not complete:
        nearest = max(alternatives, key=lambda roles: sum(bool(candidates[r]) for r in roles))
        missing = [role for role in nearest if not candidates[role]]
        if table.has_header:
            found, example = f"Its columns are {', '.join(table.names[:40])}", "NAME"
        else:
            found, example = f"No header fits its {len(table.names)} columns", "NUMBER"
        raise table.source.error(
            f"no column was found for {', '.join(missing)} (it needs "
            f"{', or '.join(' '.join(roles) for roles in alternatives)}). {found}. "
            f"Use --columns {','.join(f'{role}={example}' for role in missing)}."
        )
    best = max(complete, key=lambda roles: sum(role in named for role in roles))
    rival = any("redshift" in roles for roles in complete) and "z" in best
    if rival and candidates["z"] == candidates["redshift"] and not set(best) & set(named):
        name = table.names[candidates["z"][0]]
        raise table.source.error(
            f"column '{name}' could be a position or a redshift. "
            f"Say --columns z={name} or --columns redshift={name}."
        )
    return best
