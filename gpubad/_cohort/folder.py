"""An output folder, which mirrors its study: what a run may write there, and what it takes away."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from gpubad._cohort.contents import HIDDEN, TABLES, Contents, Entry, as_stored, places, stem_for
from gpubad._cohort.discovery import is_searched
from gpubad._cohort.matching import match
from gpubad._common.drafts import clear_abandoned_drafts
from gpubad._common.targets import check_targets
from gpubad._input.bids_layout import root_of
from gpubad._input.companions import file_digest, recording_digest
from gpubad._output.bids import names
from gpubad._output.formats import files_present
from gpubad._repair.destination import Destination


class Folder:
    """Nothing in it changes before `claimed`."""

    def __init__(
        self,
        out: Path,
        paths: Sequence[Path],
        recordings: dict[Path, str],
        root: Path | None,
        overwrite: bool,
    ) -> None:
        """`root` is the BIDS dataset whose derivative it is to be, if any."""
        self.out, self.root, self._overwrite = out, root, overwrite
        self._stored = as_stored(out)
        self._contents = contents = Contents.read(out)
        for name in list(filter(self._is_edited, contents.shared)):  # and so no longer ours
            del contents.shared[name]
        self.entries = {path: _entry(path, name, out) for path, name in recordings.items()}
        earlier, is_same_study = match(self.entries, contents, out, root, overwrite)
        if not is_same_study and not overwrite:
            raise FileExistsError(
                f"{out} holds another study's results. Choose a new --out, or pass --overwrite."
            )
        #: Outputs that describe a recording under a name, or with samples, that it no longer has.
        self._outdated: list[str] = []
        for path, entry in earlier.items():
            self._inherit(path, entry)
        found = {entry for path, entry in earlier.items() if os.path.exists(path)}
        present = {entry.digest for entry in self.entries.values()} - {""}
        self.withdrawn: list[Entry] = []
        for entry in (own for own in contents.entries if own not in found):
            if entry.digest in present:  # it has taken the name of another
                self._outdated += entry.files
            else:
                self.withdrawn.append(entry)
        self._name_new_entries()
        given = (Path(os.path.abspath(own if is_searched(own) else own.parent)) for own in paths)
        study = [place for own in ([root] if root else set(given)) for place in places(own, out)]
        contents.study = sorted({*study, *(contents.study if is_same_study and not root else ())})

    def _inherit(self, path: Path, earlier: Entry) -> None:
        entry = self.entries[path]
        if not os.path.exists(path):  # its clean copy may be all that is left of it
            return
        if Path(earlier.path).name != path.name:
            self._outdated += earlier.files
            return
        entry.stem, entry.files = earlier.stem, earlier.files
        if earlier.digest not in ("", entry.digest):
            self._outdated += earlier.files

    def _name_new_entries(self) -> None:
        taken = {entry.stem for entry in self._contents.entries}
        for path, entry in self.entries.items():
            key = entry.path
            while not entry.stem:
                stem, key = stem_for(path, key), key + "+"
                entry.stem = "" if stem in taken else stem
            taken.add(entry.stem)

    def destination(self, path: Path) -> Destination:
        """For the recording's clean copy."""
        if self.root is not None and root_of(path) == self.root:
            clean = names.clean_path(path, self.root, self.out)
            return Destination(clean, clean.with_name(names.record_name(path)), {}, True, True)
        ending = "epo" if "epo." in path.name else "raw"
        clean = self.out / "clean" / f"{self.entries[path].stem}_{ending}.fif"
        return Destination(clean, clean.with_suffix(".json"), overwrite=True)

    def files_of(self, path: Path, repair: bool) -> list[Path]:
        """All that may be written for a recording. A FIF's parts are listed if they exist."""
        files = [self.out / f"{self.entries[path].stem}{suffix}" for suffix in (".json", ".html")]
        if repair:
            to = self.destination(path)
            if to.in_dataset:
                files += [*names.files_named(path, to.clean), *names.data_files(to.clean)]
            else:
                files += [to.clean, to.record, *files_present(to.clean)]
        return list(dict.fromkeys(files))

    @contextmanager
    def claimed(
        self, repair: bool, shared: Sequence[Path], inputs: list[Path], verdicts: dict[Path, bool]
    ) -> Iterator[None]:
        """For one run, which writes each recording's files and the `shared` ones. `verdicts` say of
        some files whether they may be replaced, whatever the list says."""
        planned = {
            path: self.files_of(path, repair) for path in self.entries if os.path.exists(path)
        }
        targets = [*shared, *(file for files in planned.values() for file in files)]
        ours = {*self._outdated, *self._contents.shared}
        ours.update(name for entry in self.entries.values() for name in entry.files)

        def may_replace(file: Path) -> bool:
            return self._overwrite or verdicts.get(file, self._names([file])[0] in ours)

        check_targets(targets, inputs, may_replace)
        drafted = [*targets, *(self.out / HIDDEN / own.stem for own in self.entries.values())]
        with self._locked():
            clear_abandoned_drafts(drafted)
            self._begin(planned)
            self._contents.shared |= dict.fromkeys(self._names(shared), "")
            self._save()  # so that a run that is killed leaves nothing that the next would refuse
            try:
                yield
            finally:
                clear_abandoned_drafts(drafted)  # of workers that have died
            self._save(existing=True)

    @contextmanager
    def _locked(self) -> Iterator[None]:
        busy = f"Another gpubad batch is writing to {self.out}. Wait, or choose another --out."
        (self.out / HIDDEN).mkdir(parents=True, exist_ok=True)
        try:
            lock = FileLock(self.out / HIDDEN / "lock").acquire(timeout=0)
        except Timeout:
            raise OSError(busy) from None
        with lock:
            if as_stored(self.out) != self._stored:
                raise OSError(busy)
            yield

    def _begin(self, planned: dict[Path, list[Path]]) -> None:
        for path, files in planned.items():
            self.entries[path].files = sorted({*self.entries[path].files, *self._names(files)})
        rewritten = {name for files in planned.values() for name in self._names(files)}
        # With --overwrite, none of a recording that is replaced may pass for the new one's.
        replaced = (own.files for own in self.withdrawn if rewritten.intersection(own.files))
        self._remove({*self._outdated, *(name for files in replaced for name in files)} - rewritten)
        for entry in self.withdrawn:
            entry.files = [name for name in entry.files if name not in rewritten]

    def keep_only(self, path: Path, files: Iterable[Path]) -> None:
        """Remove a recording's other outputs."""
        entry, kept = self.entries[path], self._names(files)
        if os.path.exists(path):
            self._remove({*entry.files, *self._names(self.files_of(path, False))} - set(kept))
            entry.files = kept

    def keep_only_shared(self, files: Iterable[Path]) -> None:
        """Remove the other tables, and the other copies of a dataset's files. Those of a subject
        or a session that is withdrawn stay with its recordings."""
        stale = set(self._contents.shared) - set(self._names(files))
        mirrored = (name for name in stale if self.root and not self._withdrawn_folder(name))
        self._remove({*mirrored, *stale.intersection(TABLES)})

    def _withdrawn_folder(self, name: str) -> str | None:
        if self.root is None or not name.startswith("sub-"):
            return None
        folders = reversed(Path(name).parents)
        return next((own.as_posix() for own in folders if not (self.root / own).exists()), None)

    def left_behind(self) -> dict[str, list[str]]:
        """The files that are still there, by the recording or the subject that is withdrawn."""
        left = [(entry.path, name) for entry in self.withdrawn for name in entry.files]
        left += [
            (own, name) for name in self._contents.shared if (own := self._withdrawn_folder(name))
        ]
        found: dict[str, list[str]] = {}
        for source, name in left:
            if os.path.lexists(self.out / name):
                found.setdefault(source, []).append(name)
        return found

    def _digest(self, name: str) -> str:
        return "" if name in TABLES else file_digest(self.out / name)

    def _is_edited(self, name: str) -> bool:
        written = self._contents.shared[name]
        return bool(written) and (self.out / name).is_file() and self._digest(name) != written

    def _names(self, files: Iterable[Path]) -> list[str]:
        return [file.relative_to(self.out).as_posix() for file in files]

    def _remove(self, listed: Iterable[str]) -> None:
        for name in listed:
            (self.out / name).unlink(missing_ok=True)
            with suppress(OSError):  # only those that are empty
                for folder in Path(name).parents[:-1]:
                    (self.out / folder).rmdir()

    def _save(self, existing: bool = False) -> None:
        contents, entries = self._contents, [*self.entries.values(), *self.withdrawn]
        if existing:
            for entry in entries:
                entry.files = [name for name in entry.files if os.path.lexists(self.out / name)]
            there = (name for name in contents.shared if (self.out / name).is_file())
            contents.shared = {name: self._digest(name) for name in there}
        kept = [entry for entry in entries if entry.files]
        for stem in {entry.stem for entry in contents.entries} - {entry.stem for entry in kept}:
            (self.out / HIDDEN / stem).unlink(missing_ok=True)
        contents.entries = kept
        contents.save(self.out, list(self.entries))


def _entry(path: Path, name: str, out: Path) -> Entry:
    entry = Entry("", name, places(path, out))
    with suppress(OSError):  # its worker will say what is wrong
        entry.digest = recording_digest(path)
    return entry
